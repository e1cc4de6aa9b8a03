"""Calls of SciPy that users write themselves: with JAX, an ODE solver, a sparse fit, sampling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from objectives import Array
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize
from scipy.spatial.transform import Rotation


def jax_f32() -> None:
    """Softmax regression on the digits, in JAX's default single precision."""
    import jax
    import jax.numpy as jnp
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    pixels, one_hot = jnp.asarray(images / 16), jax.nn.one_hot(labels, 10)

    def loss(w: Any) -> Any:
        logs = jax.nn.log_softmax(pixels @ w[:640].reshape(64, 10) + w[640:])
        return -jnp.mean(jnp.sum(one_hot * logs, 1)) + 1e-4 * w @ w

    compiled, x0 = jax.jit(jax.value_and_grad(loss)), np.zeros(650)
    compiled(x0)  # so that compiling is not timed
    minimize(lambda w: jax.block_until_ready(compiled(w)), x0, jac=True, method="L-BFGS-B")


def _predator_and_prey() -> tuple[Callable[[Array], Any], Array]:
    """Return the residuals of a fit with `solve_ivp` at its default tolerances, and the start."""
    times = np.linspace(0, 20, 21)

    def path(p: Any, **tolerances: float) -> Any:
        def rates(_: float, z: Array) -> Any:
            return p[0] * z[0] - p[1] * z[0] * z[1], p[3] * z[0] * z[1] - p[2] * z[1]

        found = solve_ivp(rates, (0, 20), p[4:], t_eval=times, **tolerances)
        return found.y.ravel() if found.success else np.full(2 * times.size, 1e6)

    data = path([0.55, 0.028, 0.84, 0.026, 34, 5.9], rtol=1e-10)
    data *= np.random.default_rng(0).lognormal(0, 0.1, data.size)
    return lambda p: path(p) - data, np.array([0.5, 0.025, 0.8, 0.025, 30, 4])


def ode_least_squares() -> None:
    least_squares(*_predator_and_prey(), bounds=(0, np.inf))


def ode_minimize() -> None:
    residuals, x0 = _predator_and_prey()
    bounds = [(0.1, 2), (0.005, 0.1), (0.1, 2), (0.005, 0.1), (10, 60), (1, 20)]
    minimize(lambda p: 0.5 * np.sum(residuals(p) ** 2), x0, bounds=bounds)


def bundle(cameras: int = 12, points: int = 600) -> None:
    """Bundle adjustment of a seeded scene. Four cameras, of nine parameters, see each point."""
    rng, first_point = np.random.default_rng(0), 9 * cameras
    seen = np.repeat(np.arange(points), 4)
    by = np.concatenate([rng.choice(cameras, 4, replace=False) for _ in range(points)])

    def project(x: Array) -> Any:
        c, world = x[:first_point].reshape(-1, 9)[by], x[first_point:].reshape(-1, 3)[seen]
        local = Rotation.from_rotvec(c[:, :3]).apply(world) + c[:, 3:6]
        flat = -local[:, :2] / local[:, 2:]
        r2 = np.sum(flat**2, 1)
        return (flat * (c[:, 6] * (1 + c[:, 7] * r2 + c[:, 8] * r2**2))[:, None]).ravel()

    spread = [0.3, 0.3, 0.3, 1, 1, 1, 20, 0.01, 0.001]
    poses = rng.normal([0, 0, 0, 0, 0, -10, 500, 0, 0], spread, (cameras, 9))
    true = np.r_[poses.ravel(), rng.normal(0, 1.5, 3 * points)]
    pixels = project(true) + rng.normal(0, 0.5, 2 * seen.size)
    x0 = true + rng.normal(0, np.r_[0.05 * np.tile(spread, cameras), np.full(3 * points, 0.05)])
    used = np.c_[9 * by[:, None] + np.arange(9), first_point + 3 * seen[:, None] + np.arange(3)]
    rows, columns = np.repeat(np.arange(pixels.size), 12), np.repeat(used, 2, 0).ravel()
    pattern = sparse.csr_matrix((np.ones(rows.size), (rows, columns)))
    settings = {"jac_sparsity": pattern, "x_scale": "jac", "ftol": 1e-4, "method": "trf"}
    least_squares(lambda x: project(x) - pixels, x0, **settings)


def bundle_small() -> None:
    """Small enough to factorise, though the Jacobian still lacks seven ranks: the gauge."""
    bundle(cameras=6, points=60)


class IsingChain:
    """The energy of four qubits after three layers of rotations. Its least value is -4.7588."""

    SHOTS = 4096

    def __init__(self) -> None:
        bits = (np.arange(16)[:, None] >> np.arange(4)) & 1
        spins = 1 - 2 * bits
        self._energies = -np.sum(spins[:, 1:] * spins[:, :-1], 1), -spins.sum(1)
        self._entangle = (-1.0) ** np.sum(bits[:, 1:] * bits[:, :-1], 1)
        self._hadamard = linalg.hadamard(16) / 4
        self.reset()

    def reset(self) -> None:
        """Start the sampling afresh, so that each solver meets the same draws."""
        self._rng = np.random.default_rng(0)

    def exact(self, angles: Array) -> float:
        """Return the energy without the noise of sampling."""
        return float(sum(map(np.dot, self._odds(angles), self._energies)))

    def sampled(self, angles: Array) -> float:
        counts = [self._rng.multinomial(self.SHOTS, p / p.sum()) for p in self._odds(angles)]
        return float(sum(map(np.dot, counts, self._energies)) / self.SHOTS)

    def gradient(self, angles: Array) -> Array:
        """Return the sampled gradient by the parameter-shift rule."""
        shifts = np.pi / 2 * np.eye(angles.size)
        return np.array([self.sampled(angles + s) - self.sampled(angles - s) for s in shifts]) / 2

    def _odds(self, angles: Array) -> tuple[Array, Array]:
        state = np.eye(16)[0]
        for layer in angles.reshape(3, 4):
            for qubit, angle in enumerate(layer):
                c, s = np.cos(angle / 2), np.sin(angle / 2)
                state = (np.array([[c, -s], [s, c]]) @ state.reshape(-1, 2, 2**qubit)).ravel()
            state = self._entangle * state
        return state**2, (self._hadamard @ state) ** 2


CHAIN = IsingChain()


def vqe() -> None:
    """A variational eigensolver, whose every value is a sample."""
    x0 = np.random.default_rng(0).uniform(-1, 1, 12)
    minimize(CHAIN.sampled, x0, jac=CHAIN.gradient, method="L-BFGS-B")
