"""Press "Load HDF5" in the real dashboard's form for Thermometry, and print what it then holds."""

import asyncio
import logging
import sys
from unittest import mock

from artiq.dashboard import experiments as dashboard
from artiq.language.environment import TraceArgumentManager

from modcool_artiq.experiments import Thermometry

URL = "repo:Thermometry"


def describe():
    arguments = TraceArgumentManager()
    Thermometry((mock.Mock(get=lambda name: None), None, arguments, {}))
    asked = arguments.requested_args.items()
    arginfo = {name: (kind.describe(), group, tip) for name, (kind, group, tip) in asked}
    return {"arginfo": arginfo, "scheduler_defaults": {}, "file": "t.py", "class_name": "T"}


async def load(file):
    window = dashboard.QtWidgets.QMainWindow()
    manager = dashboard.ExperimentManager(window, *(mock.MagicMock() for _ in range(5)))
    manager.explist = {"Thermometry": describe()}
    manager.compute_expdesc = mock.AsyncMock(return_value=(describe(), None))
    form = dashboard._ExperimentDock(manager, URL)
    with mock.patch.object(dashboard, "get_open_file_name", mock.AsyncMock(return_value=file)):
        await form._load_hdf5_task()
    shown = manager.get_submission_arguments(URL)
    print(*(repr(shown[name]["state"]) for name in ("initial_nbar", "points", "shots")))


if __name__ == "__main__":
    logging.basicConfig()
    application = dashboard.QtWidgets.QApplication([])
    for name in sys.argv[1:]:
        asyncio.run(load(name))
