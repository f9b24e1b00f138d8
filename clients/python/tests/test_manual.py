"""The README's first call, and the guides."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from support import PATIENCE, SOURCE

ROOT = Path(__file__).parents[3]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_shell(server, script):
    script = re.sub(r"(localhost|127.0.0.1):8090", server.address, script)
    script = script.replace("target/release/esubd", "esubd")
    ready = f"""
        esubd() {{ {os.environ["ESUBD"]} "$@"; }}
        curl() {{ command curl --silent --fail-with-body "$@"; }}
    """
    done = subprocess.run(
        ["bash", "-euc", ready + script],
        env={"PATH": os.environ["PATH"], "ESUB_SERVER": server.address},
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(("page", "first"), [("README.md", 1), ("docs/guides/failures.md", 0)])
def test_the_commands_print_what_they_promise(server, page, first):
    # A worker in the background ends by itself after the one call.
    script = "".join(blocks(page, "sh")[first:]).replace("shout --", "shout --count 1 --")
    promised = re.findall(r"# prints (.*)", script)
    assert promised
    assert run_shell(server, script).splitlines() == promised


def test_the_fleet_guide_sets_what_it_says(server):
    run_shell(server, "".join(blocks("docs/fleet.md", "sh")))
    billing = server.queue("billing")
    assert (billing["ready"], billing["settings"]["concurrency"]) == (1, 4)
    assert "Europe/Berlin" in server.http("/queues/reports/schedules/nightly")


def test_the_service_answers_both_ways(server, tmp_path, cleanup):
    for name, code in zip(
        ["worker", "service"], blocks("docs/guides/service.md", "python"), strict=True
    ):
        (tmp_path / f"{name}.py").write_text(code)
    listener = socket.create_server(("127.0.0.1", 0))
    cleanup(listener.close)
    env = {"ESUB_SERVER": server.address, "PYTHONPATH": SOURCE}
    for words in ["worker.py"], ["-m", "uvicorn", "service:app", "--fd", str(listener.fileno())]:
        process = subprocess.Popen(
            [sys.executable, *words], cwd=tmp_path, env=env, pass_fds=[listener.fileno()]
        )
        cleanup(process.wait)
        cleanup(process.kill)

    def ask(path, body=None):
        url = f"http://127.0.0.1:{listener.getsockname()[1]}{path}"
        with build_opener(ProxyHandler({})).open(url, body, 2 * PATIENCE) as response:
            return response.read().decode()

    id = ask("/counts?text=a+b+c", b"").strip('"')
    assert ask(f"/counts/{id}") == '{"words":3}'
    assert ask("/words?text=a+b") == '{"words":2}'
