"""The points from which a judge lets a run go on, within a budget of restarts."""

from __future__ import annotations

import math

from ..problem.arrays import dot
from ..problem.objective import Objective, Point
from ..problem.probes import lowest_along
from .forecast import Forecast, SecantModel
from .progress import Progress

MOST_RESTARTS = 20
SHOWS = 4.0  # a step with no length of its own starts by promising this many times what counts


class Onward:
    """Finds better points, and tells the method's model of them. Textbook runs get none."""

    def __init__(
        self,
        objective: Objective,
        progress: Progress,
        secant_model: SecantModel | None,
        textbook_steps: bool,
    ) -> None:
        self._objective, self._progress, self._secant_model = objective, progress, secant_model
        self._by_the_book = textbook_steps
        self._restarts = 0

    def restart(self) -> bool:
        """Count a restart, and return whether the budget allows it."""
        self._restarts += 1
        return self._restarts <= MOST_RESTARTS

    @property
    def may_move(self) -> bool:
        return not self._by_the_book and self._restarts <= MOST_RESTARTS

    def follow(
        self, point: Point, forecast: Forecast, polish: bool = False, afresh: bool = False
    ) -> Point | None:
        """Return a point along the forecast's step that is lower by more than its allowance.

        With `polish`, a much smaller gradient will do where f is level. With `afresh`, the model
        learns nothing but that step.
        """
        objective, step = self._objective, forecast.step
        if not self.may_move:
            return None
        enough = max(forecast.allowed, objective.noise(point.value))
        slope = -dot(point.reduced, step)
        share = 1.0 if forecast.gain < math.inf else min(1.0, SHOWS * enough / slope)
        found = lowest_along(objective, point, share * step, enough, share * slope)
        if found is None and polish and forecast.gain < math.inf:
            x = objective.feasible.move(point.x, step)[0]
            if (value := objective.value(x)) <= min(point.value + enough, objective.start_value):
                found = x, value
        if found is None or not (lower := objective.point(*found)).finite:
            return None
        if not (lower.value < point.value - enough or lower.optimality < 0.5 * point.optimality):
            return None
        if afresh:
            self.start_afresh()
        if self._secant_model is not None:
            self._secant_model.update(point, lower)
        return lower

    def start_afresh(self) -> None:
        """Make the method forget a model that leads nowhere, but not the sizes that it showed."""
        if self._secant_model is None:
            return
        self._secant_model.reset()
        self._objective.learn_metric(self._progress.recent)
