"""Equations 4.9, 5.9 and 5.17 of Tuckerman et al. (2006) in NumPy, with no use of the package.

Two misprints are corrected: eta moves with a plus sign in 4.9, and 5.8 has -dPV.
"""

from dataclasses import dataclass

import numpy as np

WEIGHTS = {
    1: [1],
    3: [1.3512071919596578, -1.7024143839193155, 1.3512071919596578],
    5: [*[0.4144907717943757] * 2, -0.6579630871775028, *[0.4144907717943757] * 2],
}


@dataclass
class Chain:
    Q: np.ndarray
    p: np.ndarray
    eta: np.ndarray

    def advance(self, t, twice_kinetic, dof, kT, n_c, n_sy):
        """Returns the factor on the thermostatted momenta."""
        Q, p, last, scale = self.Q, self.p, len(self.Q) - 1, 1.0

        def G(k):
            return twice_kinetic * scale**2 - dof * kT if k == 0 else p[k - 1] ** 2 / Q[k - 1] - kT

        for delta in [w * t / n_c for w in WEIGHTS[n_sy]] * n_c:
            p[last] += delta / 2 * G(last)
            for k in reversed(range(last)):
                friction = np.exp(-delta / 4 * p[k + 1] / Q[k + 1])
                p[k] = (p[k] * friction + delta / 2 * G(k)) * friction
            scale *= np.exp(-delta * p[0] / Q[0])
            self.eta += delta * p / Q
            for k in range(last):
                friction = np.exp(-delta / 4 * p[k + 1] / Q[k + 1])
                p[k] = (p[k] * friction + delta / 2 * G(k)) * friction
            p[last] += delta / 2 * G(last)
        return scale


def sinhc(x):
    return np.sinh(x) / x if x else 1.0


@dataclass
class MTK:
    """A force field is a function of (r, V) that returns F and r.F - dV dU/dV."""

    m: np.ndarray
    r: np.ndarray
    v: np.ndarray
    V: float
    p_eps: float
    W: float
    kT: float
    particles: Chain
    piston: Chain
    n_c: int
    n_sy: int

    def step_5_9(self, dt, field, P):
        self.T_baro(dt / 2)
        self.T_part(dt / 2)
        self.reference_step(dt, field, P)
        self.T_part(dt / 2)
        self.T_baro(dt / 2)

    def step_5_17(self, dt, n, fast, P1, slow, P2):
        self.T_baro(dt / 2)
        self.T_part(dt / 2)
        self.slow_kicks(dt / 2, slow, P2)
        for _ in range(n):
            self.reference_step(dt / n, fast, P1)
        self.slow_kicks(dt / 2, slow, P2)
        self.T_part(dt / 2)
        self.T_baro(dt / 2)

    def reference_step(self, dt, field, P):
        self.L_eps2(dt / 2, field, P)
        self.L_2(dt / 2, field)
        self.L_1(dt)
        self.L_2(dt / 2, field)
        self.L_eps2(dt / 2, field, P)

    @property
    def alpha(self):
        return 1 + 1 / len(self.r)

    def T_baro(self, t):
        self.p_eps *= self.piston.advance(
            t, self.p_eps**2 / self.W, 1, self.kT, self.n_c, self.n_sy
        )

    def T_part(self, t):
        twice_kinetic = np.sum(self.m * self.v**2)
        self.v *= self.particles.advance(
            t, twice_kinetic, self.r.size, self.kT, self.n_c, self.n_sy
        )

    def L_eps2(self, t, field, P):
        virial, d = field(self.r, self.V)[1], self.r.shape[1]
        self.p_eps += t * (self.alpha * np.sum(self.m * self.v**2) + virial - d * P * self.V)

    def L_2(self, t, field):
        a = self.alpha * self.p_eps / self.W * t
        F = field(self.r, self.V)[0]
        self.v = self.v * np.exp(-a) + t * F / self.m * np.exp(-a / 2) * sinhc(a / 2)

    def L_1(self, t):
        a = self.p_eps / self.W * t
        self.r = self.r * np.exp(a) + t * self.v * np.exp(a / 2) * sinhc(a / 2)
        self.V *= np.exp(self.r.shape[1] * a)

    def slow_kicks(self, t, field, P):
        F, virial = field(self.r, self.V)
        self.p_eps += t * (virial - self.r.shape[1] * P * self.V)
        self.v = self.v + t * F / self.m
