"""Rate control (Arzberger, 2019): step responses, and the inverse model's training settings."""

import tempfile
from pathlib import Path
from typing import Any

from _common import options, show

import slewlab

# The thesis's extremes, a batch of 1 and 40,000 epochs, would take hours and show the same trend.
SWEEPS: dict[str, list[Any]] = {
    "batch_size": [250, 2_500, 10_000],
    "epochs": [10, 500, 2_000],
    "learning_rate": [4e-6, 4e-4, 4e-2],
}


def draw(name: str, scenario: str, controllers: dict[str, Any]) -> None:
    """Print the step-response metrics, and draw the responses side by side."""
    comparison = slewlab.compare(scenario, controllers, episodes=chosen.episodes)
    show(name, comparison)
    responses = {label: comparison.replay(label, 0) for label in controllers}
    figure = slewlab.plots.episodes_figure(comparison.scenario, responses)
    slewlab.plots.save(figure, chosen.out / f"{name}.png")


def inverse_model(scenario: str, **settings: Any) -> Any:
    """A run of the thesis's recipe with some settings changed."""
    out = Path(tempfile.mkdtemp(dir=runs))
    return slewlab.train(scenario, out, algo="inverse-model", recipe="paper", overrides=settings)


chosen = options("rate_control", __doc__, episodes=1)
with tempfile.TemporaryDirectory() as runs:
    for preset in ("cubesat-rate", "pyramid-rate"):
        learned = {"the thesis's inverse model": inverse_model(preset), "pretrained": "pretrained"}
        draw(preset, preset, {"pid": "pid", **learned})
    for field, values in SWEEPS.items():
        swept = {f"{field} {v:g}": inverse_model("pyramid-rate", **{field: v}) for v in values}
        draw(field, "pyramid-rate", swept)
print(f"\nFigures: {chosen.out}")
