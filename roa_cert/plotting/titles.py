"""Words the title of a picture: what is proved, and how to read the panels."""

from typing import cast

from roa_cert.answers.reached import Reached
from roa_cert.plotting.pairs import slice_point
from roa_cert.plotting.pictures import label
from roa_cert.plotting.request import Request
from roa_cert.plotting.scene import Scene
from roa_cert.rounding import rounded


def title_of(scene: Scene, request: Request, drawn_share: float) -> str:
    problem, claim = scene.problem, _level_claim if scene.kind == "level" else _cells_claim
    lines = [f"{label(problem.name, 24)}: {claim(scene)}" if problem.name else claim(scene)]
    if drawn_share < 1 - 1e-9:
        share = rounded(100 * drawn_share, up=False, digits=3)
        lines.append(f"the flowpipe shows only {share}% of the proved starts")
    if scene.system.q and (scene.kind, scene.result.status) != ("verify", "refuted"):
        signals = scene.system.signals
        over = "under any disturbance and noise" if signals else "over the parameter ranges"
        lines.append(f"{over}; simulated at the nominal values")
    if problem.period and scene.kind == "level":
        lines.append("at the samples" + ", with the delay buffer at rest" * bool(problem.delay))
    if scene.n > len(request.pairs[0]):
        lines += _other_states(scene, request)
    return "\n".join(lines)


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
    moved = ""
    if scene.kind == "basin":
        point = zip(scene.problem.states, slice_point(scene), scene.result.equilibrium)
        moved = ", ".join(f"{name} = {z + x:.4g}" for name, z, x in point if z)
    return [
        "slice: the other states are at the equilibrium" + f", but {label(moved)}" * bool(moved)
    ]
