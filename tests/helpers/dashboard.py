"""Submit ModularCooling from ARTIQ's real dashboard, and photograph it with our applets.

It needs an X display:
xvfb-run -s "-screen 0 1400x900x24" python tests/helpers/dashboard.py FILE.png
"""

import asyncio
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from master import HOST, PATIENCE, Master

EXPERIMENT = "repo:ModularCooling"
ARGUMENTS = {"rounds": 8, "shots": 300, "strategy": "paper"}


async def until(condition):
    while not (value := condition()):
        await asyncio.sleep(0.2)
    return value


async def operate(window, picture):
    """Do what a user would: submit, tick the applets that the run offers, and place them."""
    from artiq.dashboard.applets_ccb import AppletsCCBDock
    from artiq.dashboard.explorer import ExplorerDock
    from artiq.frontend.artiq_dashboard import QtCore, QtWidgets

    qt = QtCore.Qt
    window.setGeometry(window.screen().geometry())
    explorer, applets = window.findChild(ExplorerDock), window.findChild(AppletsCCBDock)
    manager = explorer.exp_manager
    await until(lambda: EXPERIMENT.removeprefix("repo:") in manager.explist)
    for name, value in ARGUMENTS.items():
        manager.get_submission_arguments(EXPERIMENT)[name]["state"] = value
    form = manager.open_experiment(EXPERIMENT)
    form.showMaximized()
    next(b for b in form.findChildren(QtWidgets.QPushButton) if b.text() == "Submit").click()

    docks = []
    for name in ("Scan", "Cooling"):
        entry = await until(lambda name=name: applets.locate_applet(name, ["modcool"], False)[1])
        assert entry.checkState(0) == qt.CheckState.Unchecked  # The default policy only lists it.
        entry.setCheckState(0, qt.CheckState.Checked)
        docks.append(entry.applet_dock)
        await until(lambda: docks[-1].height() > 400)  # The applet enlarges its own window.
    await until(lambda: not manager.schedule)
    for dock in window.findChildren(QtWidgets.QDockWidget):
        dock.setVisible(dock in (*docks, explorer))
    window.resizeDocks([explorer], [330], qt.Orientation.Horizontal)
    for place, dock in enumerate(docks):
        dock.move(40 + 680 * place, window.height() - dock.height() - 10)
    await asyncio.sleep(7)  # For the applets, which are other processes, to draw.
    window.screen().grabWindow(0).save(picture)


def dashboard(picture):
    from artiq.frontend import artiq_dashboard

    show, tasks = artiq_dashboard.MainWindow.show, []

    def show_and_operate(window):
        show(window)
        tasks.append(asyncio.ensure_future(asyncio.wait_for(operate(window, picture), PATIENCE)))
        tasks[0].add_done_callback(lambda task: window.close())

    artiq_dashboard.MainWindow.show = show_and_operate
    artiq_dashboard.main()
    tasks[0].result()


def main(picture):
    with tempfile.TemporaryDirectory() as folder, Master(folder, "paper", scan=True) as master:
        ports = [
            f"--port-{name}={master.ports[name]}" for name in ("notify", "control", "broadcast")
        ]
        command = [sys.executable, __file__, "-s", HOST, *ports, f"--db-file={folder}/gui.pyon"]
        subprocess.run(command, env={**os.environ, "PICTURE": picture}, check=True)
        run = master.finish(0)
        assert (run.datasets["status"], run.datasets["arguments.rounds"]) == ("complete", 8)


if __name__ == "__main__":
    if "PICTURE" in os.environ:
        dashboard(os.environ["PICTURE"])
    else:
        main(str(Path(sys.argv[1]).absolute()))
