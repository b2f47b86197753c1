import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

from streamgait.cli.main import main
from tests.brokers import Broker
from tests.support import Process

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


LSL_ON_LOOPBACK = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -2
"""


@pytest.fixture(scope="session", autouse=True)
def lsl_on_loopback(tmp_path_factory):
    """liblsl reads this once. Each worker has a session of its own, and sees no other's streams."""
    path = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    path.write_text(LSL_ON_LOOPBACK.format(session=f"tests-{os.getpid()}"))
    os.environ["LSLAPICFG"] = str(path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has everything that any test needs, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("STREAMGAIT_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("STREAMGAIT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("STREAMGAIT_DATA does not name the folder of real recordings")
    return Path(folder)


@pytest.fixture(scope="session")
def cases(data):
    if not (folder := data.parent / "cases").is_dir():
        pytest.skip("there is no folder of cases beside STREAMGAIT_DATA")
    return folder


@pytest.fixture
def command(capsys):
    """Run `streamgait` in this process, and return its status, output and messages."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        logging.getLogger("streamgait").handlers.clear()
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def start():
    """Start a module as a process, which is ended with the test."""
    started = []

    def launch(*arguments, **options):
        started.append(Process(*arguments, **options))
        return started[-1]

    yield launch
    for process in started:
        process.popen.kill()
        process.finish()


@pytest.fixture
def start_broker(tmp_path):
    started = []

    def launch(**options):
        started.append(Broker(tmp_path, **options).start())
        return started[-1]

    yield launch
    for broker in started:
        broker.stop()


@pytest.fixture
def broker(start_broker):
    return start_broker()
