"""What the studies share: rivals, a released version to compare with, and tables."""
