"""Fit a decay to every pixel of a synthetic image, and draw the map with its error bars."""

import matplotlib.pyplot as plt
import numpy as np

from scipy_course_methods import course_curve_fit_many


def decay(t: np.ndarray, height: float, lifetime: float, background: float) -> np.ndarray:
    return height * np.exp(-t / lifetime) + background


t = np.linspace(0, 12, 48)  # nanoseconds
rows, columns = np.ogrid[-1:1:96j, -1:1:96j]
lifetime = 1.5 + 1.5 * (np.hypot(rows + 0.2, columns - 0.2) < 0.45) + 0.4 * columns
height = 200 + 1500 * np.exp(-(rows**2 + columns**2))
counts = np.random.default_rng(0).poisson(decay(t, height[..., None], lifetime[..., None], 60))

fits = course_curve_fit_many(
    decay, t, counts, [500, 2, 50], np.sqrt(counts), absolute_sigma=True, bounds=(0, np.inf)
)
found, errors = fits.x[..., 1], np.sqrt(fits.pcov[..., 1, 1])
print(f"{fits.success.sum()} of {fits.success.size} fits succeeded.")
print(f"{np.mean(abs(found - lifetime) < errors):.0%} are within one standard error of the truth.")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
for ax, image, title in zip(axes, (found, errors), ("lifetime", "standard error"), strict=False):
    figure.colorbar(ax.imshow(image), label="ns")
    ax.set_title(title)
axes[2].errorbar(range(96), found[38], errors[38], fmt=".", label="fitted")
axes[2].plot(lifetime[38], label="true")
axes[2].set(title="row 38", xlabel="column", ylabel="lifetime, ns")
axes[2].legend()
figure.savefig("lifetime_map.png")
print("Saved lifetime_map.png")
