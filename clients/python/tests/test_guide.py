"""The guide's examples: from the source, and from the package as users install it."""

import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import PATIENCE, SOURCE

PROJECT = Path(__file__).parents[1]
GUIDE = (PROJECT.parents[1] / "docs/guides/python.md").read_text()
WORKER, CALLER, *OTHERS = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
README = re.search(r"```python\n(.*?)```", (PROJECT / "README.md").read_text(), re.DOTALL)[1]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=4 * PATIENCE, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_examples(server, folder, python, examples, **env):
    options = {"cwd": folder, "env": {"ESUB_SERVER": server.address, **env}}
    with subprocess.Popen([python, "-c", WORKER], **options) as worker:
        try:
            for example in examples:
                promised = re.findall(r"# prints (.*)", example)
                assert promised
                assert run(python, "-c", example, **options).splitlines() == promised
            worker.terminate()
            assert worker.wait(PATIENCE) == 0
        finally:
            worker.kill()


def test_the_examples_print_what_they_promise(server, tmp_path):
    readme = README.replace("localhost:8090", server.address) + "# prints b'HELLO'"
    run_examples(server, tmp_path, sys.executable, [CALLER, *OTHERS, readme], PYTHONPATH=SOURCE)


def test_the_examples_type_check_and_a_mistake_does_not(tmp_path):
    for number, example in enumerate([WORKER, CALLER, *OTHERS]):
        (tmp_path / f"example_{number}.py").write_text(example)
    # Under --strict, an ignore that hides nothing is an error.
    mistake = 'import esubd\nesubd.Client().call("q", wait="1")  # type: ignore[arg-type]\n'
    (tmp_path / "mistake.py").write_text(mistake)
    run(sys.executable, "-m", "mypy", "--strict", "src", *tmp_path.glob("*.py"), cwd=PROJECT)


def wheel(checkout):
    # By way of an sdist, as a release would be.
    run(sys.executable, "-m", "build", "--no-isolation", checkout / "clients/python")
    return next(checkout.glob("clients/python/dist/*.whl"))


def git_url(checkout):
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in "init", "add .", "commit --message=test":
        run(*git, *command.split(), cwd=checkout)
    return f"git+{checkout.as_uri()}#subdirectory=clients/python"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_package_answers_a_call(server, tmp_path, package):
    checkout, venv = tmp_path / "checkout", tmp_path / "venv"
    litter = shutil.ignore_patterns(".*", "__pycache__", "dist")
    shutil.copytree(PROJECT, checkout / "clients/python", ignore=litter)
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    python = venv / "bin/python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-compile",
        package(checkout),
    )
    shutil.rmtree(checkout)
    assert Path(sysconfig.get_path("purelib", vars={"base": venv}), "esubd/py.typed").exists()
    run_examples(server, tmp_path, python, [CALLER])
