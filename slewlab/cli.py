"""The command line. Each command parses its arguments and calls one function of the API."""

import json
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NoReturn

from cyclopts import App, CycloptsError, Parameter

import slewlab

app = App(
    name="slewlab",
    help="Learned attitude control: scenario, train, export, compare in Basilisk.",
    version=slewlab.__version__,
    default_parameter=Parameter(negative=()),
    help_format="plaintext",
    result_action="return_value",
)


def _help(text: str, **options: Any) -> Parameter:
    return Parameter(help=text, **options)


_REPEATED = {"json_list": False, "show_default": False}
_CONTROLLERS = (
    "mrp, qrf, pd, pid, pretrained, a run folder or an .onnx file. "
    "Add gains as mrp:K=3.5,P=30, or the rate estimator as pd+estimator."
)
ScenarioName = Annotated[str, _help("A preset's name or a TOML file.")]
Set = Annotated[
    list[str] | None, _help("Override a field, as key.path=value.", name="--set", **_REPEATED)
]
Perturb = Annotated[
    list[str] | None, _help("A perturbation, as NAME, NAME=SIZE or all. Repeatable.", **_REPEATED)
]
Seed = Annotated[int, _help("Fixes every random draw.")]
Backend = Annotated[str, _help("basilisk or twin.")]
Fidelity = Annotated[str, _help("ideal, or high for orbit, friction, noise and latency.")]
AsJson = Annotated[bool, _help("Print JSON alone.", name="--json")]
ReferenceFile = Annotated[Path | None, _help("Follow the attitude profile in a CSV or AEM file.")]
ReferenceTime = Annotated[str | None, _help("Fly part of the profile; s from its first sample.")]
QuaternionOrder = Annotated[
    str | None, _help("scalar-first or scalar-last, if headers do not say.")
]


@app.command(sort_key=0)
def demo(
    *,
    out: Annotated[
        Path | None, _help("The folder to write; a new slewlab-demo by default.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Train InnoCube, export it, and compare it with mrp in Basilisk."""
    from slewlab import terminal

    flights = partial(terminal.progress_bar, "flying")
    comparison, report = slewlab.demo(
        out, seed=seed, show_training=terminal.training_bar, show_flights=flights
    )
    terminal.show_comparison(comparison)
    print(f"Report: {report}")


@app.command(name="list", sort_key=1)
def list_scenarios(*, as_json: AsJson = False) -> None:
    """List the scenarios that ship with slewlab."""
    from slewlab import terminal

    listing = slewlab.list_scenarios()
    if as_json:
        print(json.dumps(listing, indent=2))
        return
    rows = [[name, each["description"], each["env_id"]] for name, each in listing.items()]
    terminal.show_table(slewlab.tables.TextTable(["scenario", "", "Gymnasium id"], rows), "left")


@app.command(sort_key=2)
def new(
    file: Annotated[Path, _help("The TOML file to write.")], /, *, like: ScenarioName = "innocube"
) -> None:
    """Start a scenario file for your own spacecraft."""
    path = slewlab.new_scenario(file, like)
    print(f"Wrote {path}. Edit it, then try: slewlab compare {path} mrp")


@app.command(sort_key=3)
def simulate(
    scenario: ScenarioName,
    controller: Annotated[str, _help(_CONTROLLERS)],
    /,
    *,
    out: Annotated[Path, _help("The folder for trajectory.csv and the plots.")],
    seed: Seed = 0,
    episode: Annotated[int, _help("Which of the seed's episodes, as numbered by compare.")] = 0,
    backend: Backend = "basilisk",
    perturb: Perturb = None,
    fidelity: Fidelity = "ideal",
    reference: ReferenceFile = None,
    reference_start: ReferenceTime = None,
    reference_end: ReferenceTime = None,
    quaternion_order: QuaternionOrder = None,
    aem: Annotated[bool, _help("Also write the flown attitude as flown.aem.")] = False,
    overrides: Set = None,
) -> None:
    """Fly one episode, and write its trajectory and plots."""
    from slewlab import terminal

    trajectory = slewlab.simulate(
        scenario,
        controller,
        out,
        seed=seed,
        episode=episode,
        backend=backend,
        perturb=perturb or (),
        fidelity=fidelity,
        reference=reference,
        overrides=_with_profile(overrides, reference_start, reference_end, quaternion_order),
        aem=aem,
    )
    terminal.show_table(slewlab.tables.episode_table(trajectory))
    print(f"Wrote {out / 'trajectory.csv'} and {out / 'trajectory.png'}")


@app.command(sort_key=4)
def train(
    scenario: Annotated[str | None, _help("A preset's name or a TOML file.")] = None,
    /,
    *,
    out: Annotated[Path | None, _help("The new run folder.")] = None,
    algo: Annotated[
        str | None, _help("ppo (default), recurrent-ppo, sac, td3, td7 or apg.")
    ] = None,
    recipe: Annotated[str | None, _help("tuned (default), paper, another name or a file.")] = None,
    seed: Annotated[int | None, _help("Fixes every random draw; 0 by default.")] = None,
    steps: Annotated[int | None, _help("Steps in all; the recipe's by default.")] = None,
    backend: Annotated[str | None, _help("twin (default) or basilisk.")] = None,
    init: Annotated[Path | None, _help("Start from this run's best networks.")] = None,
    perturb: Perturb = None,
    fidelity: Annotated[
        str | None, _help("high randomises over friction, noise and so on.")
    ] = None,
    overrides: Set = None,
    resume: Annotated[Path | None, _help("Carry on this run from its last checkpoint.")] = None,
    minutes: Annotated[float | None, _help("Pause after this long.")] = None,
    threads: Annotated[int, _help("Threads for torch; wide networks gain from more.")] = 1,
) -> None:
    """Train a policy, or resume a run."""
    choices = {"algo": algo, "recipe": recipe, "seed": seed, "steps": steps, "backend": backend}
    choices |= {"init": init, "perturb": perturb, "fidelity": fidelity, "overrides": overrides}
    given: dict[str, Any] = {name: value for name, value in choices.items() if value is not None}
    if resume is not None:
        if given or scenario or out:
            _fail(
                "--resume takes its settings from the run; only --minutes and --threads may join it."
            )
        begin = partial(slewlab.resume, resume)
    elif scenario and out:
        begin = partial(slewlab.train, scenario, out, **given)
    else:
        _fail("give SCENARIO and --out RUN, or --resume RUN.")
    from slewlab import terminal

    try:
        with terminal.training_bar() as watcher:
            run = begin(minutes=minutes, threads=threads, watcher=watcher)
    except KeyboardInterrupt:
        if (folder := resume or out) and (folder / "run.json").exists():
            _fail(f"stopped. Carry on with: slewlab train --resume {folder}", 130)
        raise
    terminal.show_run(run)


@app.command(sort_key=5)
def export(
    policy: Annotated[Path, _help("A run folder or an .onnx file.")],
    /,
    *,
    out: Annotated[Path | None, _help("The folder to write; the policy's own by default.")] = None,
    force: Annotated[bool, _help("Replace another policy's files.")] = False,
) -> None:
    """Write a policy as ONNX, checked against the trained one in closed loop."""
    result = slewlab.export(policy, out, force=force)
    print(f"Wrote {result.onnx}")
    if result.mismatch is not None:
        print(f"It matches the trained policy to {result.mismatch:.1g} of the torque limit.")


@app.command(sort_key=6)
def compare(
    scenario: ScenarioName,
    /,
    *controllers: Annotated[str, _help(_CONTROLLERS)],
    out: Annotated[Path | None, _help("The folder for report.html and episodes.csv.")] = None,
    episodes: Annotated[int, _help("Episodes for each controller.")] = 100,
    seed: Seed = 0,
    backend: Backend = "basilisk",
    perturb: Annotated[
        list[str] | None,
        _help("NAME, NAME=SIZE, all, or each for a robustness table.", **_REPEATED),
    ] = None,
    fidelity: Fidelity = "ideal",
    reference: ReferenceFile = None,
    reference_start: ReferenceTime = None,
    reference_end: ReferenceTime = None,
    quaternion_order: QuaternionOrder = None,
    workers: Annotated[int | None, _help("Processes to use; all cores by default.")] = None,
    overrides: Set = None,
    as_json: AsJson = False,
) -> None:
    """Fly controllers through the same episodes, and report."""
    from slewlab import terminal

    with terminal.progress_bar("flying") as reporter:
        comparison = slewlab.compare(
            scenario,
            controllers,
            out,
            episodes=episodes,
            seed=seed,
            backend=backend,
            perturb=perturb or (),
            fidelity=fidelity,
            reference=reference,
            overrides=_with_profile(overrides, reference_start, reference_end, quaternion_order),
            workers=workers,
            reporter=reporter,
        )
    if as_json:
        print(json.dumps(comparison.summary(), indent=2))
        return
    terminal.show_comparison(comparison)
    print(f"Report: {out / 'report.html'}" if out else "Add --out DIR for a report with plots.")


def _with_profile(
    overrides: list[str] | None, start: str | None, end: str | None, order: str | None
) -> list[str]:
    flags = {"start": start, "end": end, "quaternion_order": order}
    return [*(overrides or ()), *(f"reference.{k}={v}" for k, v in flags.items() if v is not None)]


def _fail(message: object, status: int = 2) -> NoReturn:
    print(f"slewlab: {message}", file=sys.stderr)
    raise SystemExit(status)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with 2, a failed simulation or export with 1."""
    warnings.formatwarning = lambda message, *_, **__: f"slewlab: warning: {message}\n"
    try:
        app(arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        error.verbose = False
        _fail(error)
    except KeyboardInterrupt:
        _fail("stopped.", 130)
    except Exception as error:
        from bsk_envs.errors import ExportError, InputError, SimulationError

        if isinstance(error, InputError | OSError):
            _fail(error)
        if isinstance(error, SimulationError | ExportError):
            _fail(error, 1)
        raise
