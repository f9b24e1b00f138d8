"""The README's first call, the guides, and the links between pages."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from support import PATIENCE, SOURCE

ROOT = Path(__file__).resolve().parents[3]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_shell(server, script, **options):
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
        **options,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def check_promises(server, script, **options):
    promised = re.findall(r"# prints (.*)", script)
    assert promised
    assert run_shell(server, script, **options).splitlines() == promised


def test_the_readme_makes_a_call(server):
    # A worker in the background ends by itself after the one call.
    check_promises(server, blocks("README.md", "sh")[1].replace("shout --", "shout --count 1 --"))


def test_a_dead_job_is_found_and_retried(server):
    check_promises(server, "".join(blocks("docs/guides/failures.md", "sh")))


def test_limits_groups_and_a_schedule_are_set(server):
    limits, groups, schedule = blocks("docs/guides/schedules.md", "sh")
    run_shell(server, limits)
    settings = server.queue("billing")["settings"]
    assert (settings["concurrency"], settings["rate"]) == (4, {"jobs": 10, "per": 1})
    check_promises(server, groups)
    assert re.search("nightly.*Europe/Berlin", run_shell(server, schedule))


def test_an_installed_server_has_tokens_and_a_backup_that_opens(serve, tmp_path):
    install, operate = blocks("docs/guides/production.md", "sh")
    for folder in "usr/local/bin", "etc/systemd/system", "var/lib/esubd", "target/optimised":
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    (tmp_path / "target/optimised/esubd").symlink_to(os.environ["ESUBD"])

    def confined(script):
        return re.sub(r"/(usr|etc|var)/", rf"{tmp_path}/\1/", script)

    # The test stands in for systemd, and starts the server with what the unit would give it.
    run_shell(serve(), "systemctl() { :; }\n" + confined(install), cwd=tmp_path)
    unit = confined((tmp_path / "etc/systemd/system/esubd.service").read_text())
    assert os.access(re.search("ExecStart=(.*)", unit)[1], os.X_OK)
    secrets = Path(re.search("EnvironmentFile=-(.*)", unit)[1])
    assert secrets.stat().st_mode & 0o777 == 0o600
    settings = dict(re.findall(r"ESUB_(\w+)=(\S+)", unit + secrets.read_text()))
    server = serve(**settings)
    server.http("/queues/kept/jobs", "a job")
    with pytest.raises(HTTPError, match="403"):
        server.queue("kept")

    check_promises(server, confined(operate), cwd=tmp_path)
    assert serve(data=tmp_path / "monday.db").queue("kept")["ready"] == 1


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


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_link_leads_somewhere_and_every_page_is_linked():
    manual = set(ROOT.glob("docs/**/*.md"))
    readmes = [ROOT / "README.md", *ROOT.glob("clients/*/*.md"), *ROOT.glob("examples/*/*.md")]
    linked, broken = set(), []
    for page in [*manual, *readmes]:
        for link in re.findall(r"\]\((?!https?:)(.*?)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = (page.parent / path).resolve() if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
            elif path:
                linked.add(target)
    assert broken == []
    assert manual and manual - linked == set()
