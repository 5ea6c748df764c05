"""Words the title of a picture: what is proved, and how to read the panels."""

from typing import Any, cast

from roa_cert.answers.reached import Reached
from roa_cert.plotting.pictures import label
from roa_cert.plotting.request import Request
from roa_cert.plotting.requirement_scene import RequirementsScene
from roa_cert.plotting.scene import Scene
from roa_cert.rounding import rounded


def title_of(scene: Scene, request: Request, drawn_share: float) -> str:
    problem, claim = scene.problem, _level_claim if scene.kind == "level" else _cells_claim
    lines = [_named(scene, claim(scene))]
    if drawn_share < 1 - 1e-9:
        share = rounded(100 * drawn_share, up=False, digits=3)
        lines.append(f"the flowpipe shows only {share}% of the proved starts")
    if scene.system.q and (scene.kind, scene.result.status) != ("verify", "refuted"):
        signals = scene.system.signals
        over = "under any disturbance and noise" if signals else "over the parameter ranges"
        lines.append(f"{over}; simulated at the nominal values")
    if problem.period and scene.kind == "level":
        lines.append("at the samples" + ", with the delay buffer at rest" * bool(problem.delay))
    if problem.memory:
        lines.append("with the controller's memory at its start")
    if len(scene.state_names) > len(request.pairs[0]):
        lines += _other_states(scene, request)
    return "\n".join(lines)


def requirements_title(scene: RequirementsScene, planes: Request | None, is_cut_short: bool) -> str:
    """`planes` is given if some panels show the proved starts."""
    result, loop, claim = scene.result, scene.spec.loop, _cells_claim(scene)
    if result.status == "certified" and not scene.is_basin and result.requirements:
        claim = "every start is proved to meet every requirement"
    elif result.status == "inconclusive" and not result.window_share:
        claim = "no start is proved to meet all that is required"
    drawn = "proved starts" if scene.is_basin and result.status == "certified" else "starts"
    lines = [_named(scene, claim)]
    for each, verdict in zip(scene.spec.requirements, result.requirements):
        if each.kind == "converges":  # it has no panel of its own
            lines.append(f"{label(each.name)}: {verdict_text(verdict)}")
    if any(each.requirement is None for each in scene.violations):
        lines.append("the witness is proved to leave [domain]")
    lines.append(f"the curves are simulated from a few {drawn}")
    lines[-1] += " and values of the ranges" * bool(loop.parameters)
    lines[-1] += ", with each signal held constant" * bool(loop.signals)
    if is_cut_short:
        lines.append("some end early, where the simulation could not go on")
    if planes and scene.start_time:
        lines.append(f"the starts are shown for t = {scene.start_time:.6g}")
    if planes and len(scene.state_names) > len(planes.pairs[0]):
        lines += _other_states(scene, planes)
    return "\n".join(lines)


def verdict_text(verdict: dict[str, Any]) -> str:
    time, slack = verdict["time"], verdict["slack"]
    if verdict["status"] == "refuted":
        return "proved to fail" + ("" if time is None else f" at t = {time:.6g}")
    if verdict["status"] != "certified":
        return "neither proved nor refuted"
    if slack is not None:
        return f"proved, with a slack of {rounded(slack, False, 4)}"
    return "proved" + ("" if time is None else f", by t = {rounded(time, True, 4)}")


def _named(scene: Scene, claim: str) -> str:
    return f"{label(scene.problem.name, 24)}: {claim}" if scene.problem.name else claim


def _level_claim(scene: Scene) -> str:
    result, claim = scene.result, f"nothing is proved ({scene.result.status})"
    if result.status == "global":
        claim = "every level is proved"
    elif result.proved_level is not None:
        claim = f"proved level {rounded(result.proved_level, up=False, digits=6)}"
    if result.inner_level:
        claim += f", inner level {rounded(result.inner_level, up=True, digits=4)}"
    if result.upper_bound:
        claim += f", upper bound {rounded(result.upper_bound, up=True, digits=6)}"
    return claim


def _cells_claim(scene: Scene) -> str:
    result, claim = cast(Reached, scene.result), "a level is proved"
    if result.status == "refuted":
        return "a start is proved to fail"
    if result.arrival_time is not None:
        unit = "step" if scene.problem.discrete else "time"
        return f"every start is in the region by {unit} {rounded(result.arrival_time, True, 4)}"
    if result.status == "global":
        claim = "every level is proved"
    elif result.window_share is not None:
        where = "[start]" if scene.is_window_start else "the window"
        claim = f"{rounded(100 * result.window_share, False, 4)}% of {where} is proved"
    if scene.kind == "basin" and (share := result.simulated_share) is not None:
        claim += f"; {share:.1%} ± {result.simulated_share_error:.1%} in simulation"
    return claim


def _other_states(scene: Scene, request: Request) -> list[str]:
    if scene.kind == "verify":
        text = f"the motions are projected onto each plane, and the region is a {request.kind}"
        return [text] if scene.level and len(request.states) > 1 else []
    if request.kind == "projection" and scene.kind == "level":
        return ["projection: the other states are where V is least"]
    if request.kind == "projection":
        return ["projection: proved for some values of the other states"]
    moved, is_at_rest = "", scene.problem.statement.has_equilibrium
    if scene.kind == "basin":
        point = zip(scene.state_names, scene.slice_point, scene.problem.equilibrium)
        moved = ", ".join(f"{name} = {z + x:.4g}" for name, z, x in point if z or not is_at_rest)
    if not is_at_rest:
        return [f"slice: the other states are as in {label(moved, 70)}"]
    return [
        "slice: the other states are at the equilibrium" + f", but {label(moved)}" * bool(moved)
    ]
