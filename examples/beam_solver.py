"""A stand-in for an external simulator: `python beam_solver.py input.txt output.txt`.

It reads the section heights of a steel cantilever, in metres and one on each line, and writes its
mass and tip deflection. Like many real solvers, it gives up on a design that it cannot handle.
"""

import sys
from pathlib import Path

LENGTH, WIDTH, LOAD = 2.0, 0.05, 1e4  # m, m, N
MODULUS, DENSITY = 210e9, 7850  # Pa, kg/m³

heights = [float(line) for line in Path(sys.argv[1]).read_text().split()]
step = LENGTH / len(heights)
deflection = sum(
    4
    * LOAD
    * ((LENGTH - i * step) ** 3 - (LENGTH - (i + 1) * step) ** 3)
    / (MODULUS * WIDTH * h**3)
    for i, h in enumerate(heights)
)
if deflection > 0.1 * LENGTH:
    sys.exit("did not converge: the deflection is too large")
mass = DENSITY * WIDTH * step * sum(heights)
Path(sys.argv[2]).write_text(f"mass {mass!r}\ndeflection {deflection!r}\n")
