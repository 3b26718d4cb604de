"""The problems that the default is tuned on, and the frozen ones that it is tested on."""
