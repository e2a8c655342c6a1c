"""Per-DOF expressions that CUDA refuses as they are written, with their values."""

import numpy as np

AWKWARD = {
    "1/m + (3 - 2)/(1 + 1/m) + recip(2*m)": lambda m, x: 1.5 / m + m / (m + 1),
    "m^-2 + m^(-1/2) + 1/sqrt(m)": lambda m, x: m**-2 + 2 / m**0.5,
    "m^0.25 + m^-1.5 + (x - x)^0.3": lambda m, x: m**0.25 + m**-1.5,
    "(x - 1)^5 + (x - 1)^12 + (x - 1)^-7": lambda m, x: sum((x - 1) ** n for n in (5, 12, -7)),
    "0.99^(x*m) + x^x + (x - x)^(x - x)": lambda m, x: 0.99 ** (x * m) + x**x + 1,
    "(x - 1)^floor(m/4 + 0.1)": lambda m, x: (x - 1) ** (m // 4),
    "sec(x) + csc(x) + cot(x)": lambda m, x: 1 / np.cos(x) + 1 / np.sin(x) + 1 / np.tan(x),
}
