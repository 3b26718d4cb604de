"""How does the default rank on BBOB and the classic functions?"""
