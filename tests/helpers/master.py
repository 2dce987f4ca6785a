"""A real artiq_master, and optionally the ion controller, on loopback in a test's own folder."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

from modcool_artiq import read_results
from modcool_artiq.lab.repository import TEMPLATE

HOST = "127.0.0.1"
SERVICES = ("notify", "control", "logging", "broadcast")
# Only a failing test waits this long, so it can be generous to a loaded machine.
PATIENCE = 240
_DEVICE_DB = """
device_db = emulate(device_db, {ion!r}, seed={seed!r}, nbar={nbar!r}, controller_port={port!r})
"""


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in sockets]


def end(process):
    """End one of our own processes."""
    process.terminate()
    try:
        process.wait(60)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Master:
    """Use it in a `with` statement. `folder` gets the shipped device_db.py and repository/.

    A scan of the repository is slow, so the master makes one only with `scan`; `submit` finds its
    file either way. Write further experiments into `folder / "repository"`. `encoding` is that
    of the master's and its workers' output.
    """

    def __init__(
        self,
        folder,
        ion="ideal",
        *,
        seed=0,
        nbar=None,
        controller=False,
        scan=False,
        device_db="device_db.py",
        encoding="utf-8",
    ):
        self._device_db, self._encoding = device_db, encoding
        self.folder = Path(folder)
        self._emulation = {"ion": str(ion), "seed": seed, "nbar": nbar}
        self._wants_controller, self._scan = controller, scan
        self._processes, self._clients = {}, {}
        self.ports = {"ion": None}
        shutil.copytree(TEMPLATE / "repository", self.folder / "repository", dirs_exist_ok=True)
        (self.folder / "empty").mkdir(exist_ok=True)

    def __enter__(self):
        try:
            self._write_device_db()
            if self._wants_controller:
                self._start("controller", self._controller_command, lambda: self.ion.ping())
            self._start_master()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self._disconnect()
        while self._processes:
            end(self._processes.popitem()[1])
        print(self.log)  # pytest shows it if the test fails.

    def restart(self):
        """Stop the master as an operator would, and start it again. The controller runs on."""
        self._disconnect()
        end(self._processes.pop("master"))
        self._start_master()

    def _write_device_db(self):
        lines = _DEVICE_DB.format(**self._emulation, port=self.ports["ion"])
        text = (TEMPLATE / "device_db.py").read_text("utf-8") + lines
        (self.folder / self._device_db).write_text(text, "utf-8")

    def _controller_command(self):
        (self.ports["ion"],) = free_ports(1)
        self._write_device_db()
        return ["modcool_artiq.emulator.controller"]

    def _master_command(self):
        self.ports.update(zip(SERVICES, free_ports(len(SERVICES)), strict=True))
        command = ["artiq.frontend.artiq_master", "--no-localhost-bind", "--bind", HOST]
        command += [f"--port-{name}={self.ports[name]}" for name in SERVICES]
        return [
            *command,
            "--device-db",
            self._device_db,
            "-r",
            "repository" if self._scan else "empty",
        ]

    def _start_master(self):
        ready = "ARTIQ master is now ready."
        before = self.log.count(ready)
        self._start("master", self._master_command, lambda: self.log.count(ready) > before)

    def _start(self, name, command, is_ready):
        """Another process may take a free port before ours binds it, so try a few times."""
        environment = {**os.environ, "PYTHONUNBUFFERED": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment["PYTHONIOENCODING"] = f"{self._encoding}:backslashreplace"

        def settled():
            with contextlib.suppress(OSError):
                return self._processes[name].poll() is not None or is_ready()

        for _ in range(3):
            with (self.folder / "log.txt").open("ab") as log:
                self._processes[name] = subprocess.Popen(
                    [sys.executable, "-m", *command()],
                    cwd=self.folder,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
            self.wait(settled, f"the {name} to start")
            if self._processes[name].poll() is None:
                return
        raise AssertionError(f"the {name} did not start")

    def _client(self, port, target):
        from sipyco.pc_rpc import Client

        if target not in self._clients:
            self._clients[target] = Client(HOST, self.ports[port], target, timeout=PATIENCE)
        return self._clients[target]

    def _disconnect(self):
        while self._clients:
            self._clients.popitem()[1].close_rpc()

    @property
    def log(self):
        """All that the master, its workers and the controller have logged."""
        path = self.folder / "log.txt"
        return path.read_text(self._encoding, "replace") if path.exists() else ""

    @property
    def schedule(self):
        """The scheduler: get_status(), request_termination(rid), delete(rid)."""
        return self._client("control", "schedule")

    @property
    def datasets(self):
        """The dataset database: get(key), set(key, value, persist=True)."""
        return self._client("control", "dataset_db")

    @property
    def ion(self):
        """The controller: status(), shift(name, amount), set, lose, load, drift."""
        return self._client("ion", "ion")

    def dataset(self, key, default=None):
        try:
            return self.datasets.get(key)
        except KeyError:
            return default

    def notifier(self, name):
        """Return what the master now publishes as "explist", "explist_status" or "datasets"."""
        import asyncio

        from sipyco.sync_struct import Subscriber

        async def first():
            received = asyncio.get_running_loop().create_future()
            subscriber = Subscriber(name, lambda content: received.set_result(content) or {})
            await subscriber.connect(HOST, self.ports["notify"])
            try:
                return await asyncio.wait_for(received, PATIENCE)
            finally:
                await subscriber.close()

        return asyncio.run(first())

    def tool(self, module, *words):
        """Run a command-line tool, which must succeed, in the lab folder; return its output."""
        command = [sys.executable, "-m", module, *map(str, words)]
        done = subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=PATIENCE
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, experiment, /, priority=0, due_date=None, pipeline="main", **arguments):
        """Submit the class of that name in repository/; return its run id."""
        files = sorted(self.folder.glob("repository/**/*.py"))
        (file,) = (f for f in files if f"class {experiment}(" in f.read_text("utf-8"))
        expid = {"file": str(file), "class_name": experiment, "arguments": arguments}
        return self.schedule.submit(pipeline, {**expid, "log_level": 20}, priority, due_date, False)

    def status(self, rid):
        """Return "pending", "running", "paused" and so on, or None once the run has left."""
        return self.schedule.get_status().get(rid, {}).get("status")

    def wait(self, condition, what="a condition", patience=PATIENCE):
        """Return the first true value of `condition()`."""
        deadline = time.monotonic() + patience
        while not (value := condition()):
            assert time.monotonic() < deadline, f"waited in vain for {what}"
            time.sleep(0.1)
        return value

    def wait_for_shots(self, rid, more_than=0):
        """Wait until a run has reported more shots than that; return how many."""

        def done():
            assert self.status(rid), f"RID {rid} has ended"
            progress = self.dataset("modcool.live.progress", {"title": ""})
            ours = f"RID {rid} " in progress["title"]
            return ours and progress["done"] > more_than and progress["done"]

        return self.wait(done, f"shots of RID {rid}")

    def files(self, rid, suffix=".h5"):
        return sorted(self.folder.glob(f"results/*/*/{rid:09}-*{suffix}"))

    def finish(self, rid):
        """Wait until a run has left the schedule; return the Results in its HDF5 file."""
        self.wait(lambda: self.status(rid) is None, f"RID {rid} to end")
        assert self.files(rid), f"RID {rid} left no HDF5 file"
        return read_results(self.files(rid)[0])
