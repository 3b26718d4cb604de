"""Problems of bocode's that no other study uses."""

from benchmarks.problems.applications import from_bocode

PROBLEMS = list(map(from_bocode, ["Truss120D", "AntennaArray200", "CEC2020_p49_PS"]))
