"""Do designs meet their limits in every case, and is their yield what the run says?"""
