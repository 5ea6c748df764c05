"""A run as text: the few lines that `swingup` prints, and the CSV table."""

import csv
import io
from collections.abc import Iterable
from typing import Any

from roa_cert.rounding import rounded
from swingup.simulation.run import Run


def _rounded(value: float, *, down: bool, digits: int = 7) -> str:
    """Shortened in a chosen direction, so that the printed numbers compare as the true ones do."""
    return rounded(value, not down, digits)


def _vector(values: Iterable[float]) -> str:
    return "[" + ", ".join(f"{round(value, 4) + 0.0:.5g}" for value in values) + "]"


def _test(test: dict[str, Any]) -> str:
    return _rounded(test["bound"], down=test["contained"]) + (
        " passes" if test["contained"] else " fails"
    )


def describe(summary: dict[str, Any]) -> str:
    """The summary of a run, in a few lines."""
    gains = ", ".join(f"{name} = {value:.4g}" for name, value in summary["gains"].items())
    lines = [("Region", _region(summary)), *(("Note", note) for note in summary["notes"])]
    if summary["handoff"] == "box":
        lines += _box(summary)
    lines.append(("Swing-up", f"{summary['law']} law{', nudged' * summary['nudged']} ({gains})"))
    if summary["switch_time"] is not None:
        lines += _handoff(summary)
    lines += [
        ("End", f"t = {summary['final_time']:.4g} s at {_vector(summary['final_state'])}"),
        ("Peaks", f"|F| = {summary['max_force']:.4g} N, |x| = {summary['max_cart_travel']:.4g} m"),
        *_limits(summary),
        *_guarantee(summary),
        ("Result", summary["message"] + advice(summary)),
    ]
    return "\n".join(f"{label:<11}{text}" for label, text in lines)


def _region(summary: dict[str, Any]) -> str:
    which = "the LQR's ellipsoid" if summary["region"] == "lqr" else "an enlarged ellipsoid"
    text = f"W <= {_rounded(summary['proved_level'], down=True)} is proved for {which}"
    if summary["force_limit"]:
        text += ", with saturation"
    if summary["period"]:
        text += f", sampled every {summary['period']:g} s"
    text += f" ({summary['method']})"
    if summary["upper_bound"] is not None:
        text += f"; no level above {_rounded(summary['upper_bound'], down=False)} holds"
    return text


def _box(summary: dict[str, Any]) -> list[tuple[str, str]]:
    tests = summary["containment"]
    widths = ", ".join(
        _rounded(width, down=tests["vertex"]["contained"], digits=4) for width in summary["box"]
    )
    verdict = "inside the proved ellipsoid"
    if not tests["vertex"]["contained"]:
        scale = _rounded(tests["largest_scale"], down=True)
        verdict = f"NOT {verdict}; scaled by {scale} it would be"
    return [
        ("Box", f"({widths}) is {verdict}"),
        (
            "",
            f"vertex test {_test(tests['vertex'])}, Rayleigh-Ritz {_test(tests['rayleigh_ritz'])}",
        ),
    ]


def _handoff(summary: dict[str, Any]) -> list[tuple[str, str]]:
    level = f"W = {_rounded(summary['handoff_level'], down=summary['handoff_contained'])}"
    if summary["handoff"] == "recentred":
        position, speed = summary["handoff_reference"]
        level += f" about x = {position:.4g} m" + (f", v = {speed:.4g} m/s" if speed else "")
    where = "inside" if summary["handoff_contained"] else "OUTSIDE"
    return [
        ("Handoff", f"t = {summary['switch_time']:.5g} s at {_vector(summary['handoff_state'])}"),
        ("", f"{level}, {where} the proved ellipsoid"),
    ]


def _limits(summary: dict[str, Any]) -> list[tuple[str, str]]:
    lines = []
    if force := summary["force_limit"]:
        if force["guaranteed"]:
            verdict = f"is guaranteed (it needs {force['needed']:.4g} N)"
        else:
            verdict = "held on this run" if force["held"] else "did NOT hold"
        reached = "reached" if force["saturated"] else "never reached"
        decrease = "" if summary["period"] else f"; V' <= 0 {verdict}"
        lines.append(("Force", f"limit {force['limit']:g} N {reached}{decrease}"))
        needs_multipliers = not (
            force["guaranteed"] or summary["starts_proved"] or summary["period"]
        )
        if needs_multipliers and summary["law"] == "track":
            lines.append(("", "--gentle looks for slower gains with which it is guaranteed"))
        elif needs_multipliers:
            lines.append(("", "with --law free it is guaranteed under any limit"))
    if track := summary["track_limit"]:
        verdict = "held on this run" if track["held"] else "did NOT hold"
        verdict = "is guaranteed" if track["guaranteed"] else verdict
        if summary["starts_proved"] and not track["guaranteed"]:
            verdict = f"is proved for {_which_starts(summary)}" if track["held"] else verdict
        lines.append(("Track", f"|x| < {track['limit']:g} m {verdict}"))
    return lines


def _is_own_start(summary: dict[str, Any]) -> bool:
    return summary["starts"] == [[value, value] for value in summary["start"]]


def _which_starts(summary: dict[str, Any]) -> str:
    return "this start" if _is_own_start(summary) else "every start in the box"


def _guarantee(summary: dict[str, Any]) -> list[tuple[str, str]]:
    lines = _theorem(summary)
    if summary["starts_proved"] and not summary["guaranteed"]:
        lines = [f"beyond that, {caveat}" for caveat in summary["caveats"]]
    is_settled = summary["guaranteed"] and summary["switch_time"] == 0 and _is_own_start(summary)
    if summary["starts"] is None or is_settled:
        return list(zip(["Guarantee", *[""] * len(lines)], lines))
    which, box = _which_starts(summary), []
    if not _is_own_start(summary):
        ends = zip(("x", "v", "theta", "omega"), summary["starts"])
        sides = (f"{name} in [{a:.15g}, {b:.15g}]" for name, (a, b) in ends)
        box = [("Starts", ", ".join(sides))]
    if summary["proved_switch_time"] is None:
        share = f"; {rounded(100 * summary['start_share'], False, 3)}% of the box switches"
        lines += [f"not proved for {which}: {summary['starts_obstacle']}"]
        lines[-1] += share * (summary["start_share"] > 0)
    else:
        time, travel, force = (
            _rounded(summary[f"proved_{key}"], down=False, digits=4)
            for key in ("switch_time", "cart_travel", "force")
        )
        switch = (
            f"{which} switches by t = {time} s (until then |x| <= {travel} m, |F| <= {force} N)"
        )
        if summary["starts_proved"]:
            lines = [switch, "and converges to [0, 0, pi, 0]", *lines]
        else:
            lines += [switch, f"but {summary['starts_obstacle']}"]
    return [*box, *zip(["Guarantee", *[""] * len(lines)], lines)]


def _theorem(summary: dict[str, Any]) -> list[str]:
    if summary["guaranteed"]:
        if summary["switch_time"] == 0:
            return ["this start is in the proved region, so it converges"]
        starts = "start on the track" if summary["track_limit"] else "start"
        if summary["force_limit"] and summary["law"] != "free":
            starts += " with no larger V" + " or energy" * (summary["law"] == "plain")
        return [f"almost every {starts} converges to [0, 0, pi, 0]"]
    scope = "from the handoff on only" if summary["handoff_contained"] else "none"
    return [f"{scope}:", *summary["caveats"]]


def advice(summary: dict[str, Any]) -> str:
    """What to try next, as the end of a sentence; empty if there is nothing to add."""
    ending, force = summary["ending"], summary["force_limit"]
    if ending == "at_rest":
        return "; try --nudge"
    if ending == "track_end" and summary["law"] != "track":
        return "; try --law track"
    if force and not force["held"] and not summary["success"] and not summary["period"]:
        if force["limit"] < force["needed_on_orbit"]:
            return f"; the law's last swing alone takes {force['needed_on_orbit']:.3g} N"
        return "; the force limit is too low for this start"
    if ending == "out_of_reach":
        return "; try --handoff recentred"
    if ending == "horizon" and summary["period"] and summary["switch_time"] is None:
        return "; try a longer --horizon, or a shorter --period"
    if ending == "horizon":
        can_recentre = summary["switch_time"] is None and summary["handoff"] != "recentred"
        return "; try a longer --horizon" + ", or --handoff recentred" * can_recentre
    return ""


def table(run: Run) -> str:
    """One CSV row per sample. V is the swing-up law's, and is left out once the LQR runs."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["t", "x", "v", "theta", "omega", "F", "phase", "x_ref", "v_ref", "W", "V"])
    swinging = run.controller.pump.lyapunov(run.states[: run.switch_index]).tolist()
    values = swinging + [""] * (len(run.times) - len(swinging))
    columns = [run.times, *run.states.T, run.forces, run.phases, *run.references.T, run.levels]
    writer.writerows(zip(*(column.tolist() for column in columns), values))
    return text.getvalue()
