"""Check that pyproject.toml tells the truth about versions and platforms. Needs uv and git.

wheels: what an installer picks for Windows, both kinds of Mac and Linux needs no compiler.
lowest: the quick tests pass on the oldest Python, with every dependency at its lower limit.
newest: they pass on the newest Python, with the newest of everything.
"""

import argparse
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHONS = ("3.11", "3.12", "3.13", "3.14", "3.15")
# uv's name -> the Pythons that docs/installing.md promises there.
PLATFORMS = {
    "x86_64-pc-windows-msvc": PYTHONS,
    "aarch64-apple-darwin": PYTHONS,
    "x86_64-apple-darwin": PYTHONS[:3],
    "x86_64-manylinux_2_28": PYTHONS,
    "aarch64-manylinux_2_28": PYTHONS,
}
OLDEST_MACOS = "13.0"
EXTRAS = ("app", "cluster", "sbml")
# Published only as source, but pure Python.
WITHOUT_WHEEL = ("petab", "sbmlmath")
TEST_TOOLS = ("hypothesis", "pytest", "statsmodels", "xlwt")

# Between them these run every dependency, as named on the right.
QUICK = (
    "tests/data",  # charset-normalizer, Pint, python-calamine
    "tests/datasets",  # pooch
    "tests/model",  # openpyxl, pydantic, SymEngine, tomli-w
    "tests/simulate/test_engine.py",  # Numba, NumPy
    "tests/identify/test_estimators.py",  # pandas, SciPy
    "tests/identify/test_lmfit.py",  # lmfit
    "tests/cli",  # Jinja2, Matplotlib, Rich, Typer
    "tests/uncertainty/test_commands.py",  # emcee
    "tests/uncertainty/test_sensitivity.py",  # SALib
    "tests/structural/test_command.py",  # python-flint
    "tests/structural/test_methods.py",
    "tests/structural/test_limits.py",  # psutil
    "tests/steady/test_closed_forms.py",
    "tests/observers/test_schemes.py",  # SymPy
    "tests/oed/test_information.py",
    "tests/campaigns/test_parallel.py",  # cloudpickle, loky, threadpoolctl
)
QUICK_OF_EXTRAS = (
    "tests/app/test_server.py",  # NiceGUI
    "tests/campaigns/test_parallel.py",  # distributed
    "tests/exchange/test_sbml.py",  # python-libsbml
    "tests/exchange/test_petab_export.py",  # petab, PyYAML
)


class Failure(Exception):
    pass


def uv(*arguments, given=None):
    done = subprocess.run(
        ["uv", "--quiet", *map(str, arguments)], input=given, text=True, capture_output=True, check=False,
        env=os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS},
    )  # fmt: skip
    if done.returncode:
        raise Failure(done.stderr.strip())
    return done.stdout


def snapshot(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def requirements(source, extras):
    project = tomllib.loads((source / "pyproject.toml").read_text("utf-8"))["project"]
    return [
        *project["dependencies"],
        *(r for extra in extras for r in project["optional-dependencies"][extra]),
    ]


def resolve(wanted, *options):
    return uv(
        "pip", "compile", "-", "--no-header", "--no-annotate", *options, given="\n".join(wanted)
    ).split()


def wheels_only():
    return ["--only-binary", ":all:", *(word for name in WITHOUT_WHEEL for word in ("--no-binary", name))]


def wheels(source):
    failed = []
    for platform, pythons in PLATFORMS.items():
        for python in pythons:
            target = ["--python", sys.executable, "--python-platform", platform, "--python-version", python]
            try:
                for extras in ((), EXTRAS):
                    # Held to wheels from the start, a resolver would step back to a release that has one.
                    # pip does not: it takes the newest and tries to compile it.
                    resolve(resolve(requirements(source, extras), *target), *target, *wheels_only())
                print(f"{platform}, Python {python}: ok", flush=True)
            except Failure as error:
                print(f"{platform}, Python {python}: FAILED\n{error}", flush=True)
                failed.append(f"{platform} {python}")
    if failed:
        raise Failure(f"A compiler is needed on {', '.join(failed)}.")


def unreached_limits(wanted, pins):
    """The lower limits that the pinned versions lie above: those would be claimed without a test."""

    def key(name, version):
        return re.sub(r"[-_.]+", "-", name.lower()), re.sub(r"(\.0)+$", "", version)

    pinned = {key(*pin.split("==")) for pin in pins}
    limits = (re.match(r"([\w.-]+)>=([\d.]+)", text) for text in wanted)
    return [limit[0] for limit in limits if limit and key(limit[1], limit[2]) not in pinned]


def run_tests(source, python, extras, tests, lowest):
    with tempfile.TemporaryDirectory() as folder:
        uv("venv", folder, "--python", python, "--no-project")
        interpreter = Path(folder, "Scripts/python.exe" if os.name == "nt" else "bin/python")
        options = ["--python", interpreter, *wheels_only()]
        wanted = requirements(source, extras)
        pins = resolve(wanted, *options, "--resolution", "lowest-direct" if lowest else "highest")
        # An extra may need more of a core dependency than the core does.
        own = [text for text in wanted if not extras or text not in requirements(source, ())]
        if lowest and (unreached := unreached_limits(own, pins)):
            raise Failure(f"These lower limits cannot be installed with the rest; raise them: {unreached}")
        uv("pip", "install", *options, *pins, *TEST_TOOLS)
        uv("pip", "install", "--python", interpreter, "--no-deps", "--editable", source)
        print(*pins, flush=True)
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        command = [interpreter, "-m", "pytest", "--no-header", "--durations=8", "--tb=short", *tests]
        subprocess.run([interpreter, "--version"], check=True)
        if subprocess.run(command, cwd=source, env=environment | {"MPLBACKEND": "Agg"}).returncode:
            raise Failure("The quick tests failed.")


def lowest(source, python):
    # The core alone first, since the extras lift some of its dependencies off their limits.
    run_tests(source, python, (), QUICK, lowest=True)
    run_tests(source, python, EXTRAS, QUICK_OF_EXTRAS, lowest=True)


def newest(source, python):
    run_tests(source, python, EXTRAS, dict.fromkeys([*QUICK, *QUICK_OF_EXTRAS]), lowest=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checks", nargs="*", help="wheels, lowest or newest; by default all three")
    parser.add_argument("--commit", default="HEAD", help="what to check; uncommitted changes are left out")
    for name, version in (("oldest", PYTHONS[0]), ("newest", PYTHONS[-1])):
        text = f"an interpreter's path, or a version for uv to find (default {version})"
        parser.add_argument(f"--{name}-python", default=version, metavar="PYTHON", help=text)
    arguments = parser.parse_args()
    checks = {
        "wheels": wheels,
        "lowest": lambda source: lowest(source, arguments.oldest_python),
        "newest": lambda source: newest(source, arguments.newest_python),
    }
    if unknown := set(arguments.checks) - set(checks):
        parser.error(f"unknown check {min(unknown)}; choose from {', '.join(checks)}")
    if not shutil.which("uv"):
        parser.error("uv is not on the path; install it with: pip install uv")
    verdicts = {}
    for name in arguments.checks or checks:
        start = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            snapshot(arguments.commit, folder)
            try:
                checks[name](Path(folder))
                verdicts[name] = "ok"
            except Failure as error:
                print(error)
                verdicts[name] = "FAILED"
        print(f"{name}: {verdicts[name]} ({time.monotonic() - start:.0f} s)", flush=True)
    return int("FAILED" in verdicts.values())


if __name__ == "__main__":
    sys.exit(main())
