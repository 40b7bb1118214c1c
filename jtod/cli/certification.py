"""The `--certify` flag."""

import math
from argparse import Namespace
from typing import Any

import jtod
from jtod.cli.library_calls import printed_warnings, warn
from jtod.errors import InputError


def certify_options(arguments: Namespace) -> dict[str, Any] | None:
    """The flags' arguments for `jtod.certify`; None without `--certify`."""
    if not arguments.certify:
        if arguments.gap is not None:
            raise InputError("--gap needs --certify")
        return None
    given = {"gap": arguments.gap, "time_limit": arguments.time_limit}
    return {key: value for key, value in given.items() if value is not None}


def check(scenario: jtod.Scenario, arguments: Namespace) -> None:
    """Refuse what cannot be certified, before it is designed."""
    settings = certify_options(arguments)
    if settings is not None:
        from jtod.certificates import proof, scope

        proof.checked_options(**settings)
        scope.checked_task(scenario)


def certified(design: jtod.Design, arguments: Namespace) -> tuple[jtod.Design, dict[str, Any], str]:
    """The design to report, with what is added to its JSON object and to its text."""
    settings = certify_options(arguments)
    if settings is None:
        return design, {}, ""
    if design.status == "interrupted":
        return design, {"bound": None, "gap": None, "proof": design.status}, ""
    with printed_warnings():
        certificate = jtod.certify(design, **settings, progress=arguments.progress)
    if certificate.design is not design:
        better = f"the proof found a better design than {design.objective:.6g}, and reports that"
        for message in (better, *certificate.design.warnings):
            warn(message)
    if certificate.status != "proved":
        percent = 100 * certificate.gap
        warn(f"the proof stopped short ({certificate.status}), with a gap of {percent:.3g} %")
    numbers = {"bound": certificate.bound, "gap": certificate.gap}
    keys = {key: value if math.isfinite(value) else None for key, value in numbers.items()}
    return certificate.design, keys | {"proof": certificate.status}, f"\n\n{certificate}"
