"""The scan kernel's traffic, through ARTIQ's own compiler and network code to a scripted device."""

import struct
from unittest import mock

import pytest

from modcool_artiq.hardware.inputs import MissingTrigger
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.sampler import Routine, Sampler, Shot
from modcool_artiq.lab.compilation import unconnected_environment
from modcool_artiq.language import RTIOUnderflow
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE

pytestmark = pytest.mark.artiq

SYNC = b"\x5a" * 4
PROGRAM = b"t\x02lii"
TAGS = {
    "_get_routine": b"t\x04" + PROGRAM * 2 + b"ii",
    "_get_block": b"t\x03i" + PROGRAM * 2,
    "_put_block": b"n",
}
STARTED, FINISHED = SYNC + b"\x05", SYNC + b"\x07\0"


def ints(*values):
    return struct.pack(f"<{len(values)}l", *values)


def sized(data):
    return ints(len(data)) + data


def packed(program):
    return ints(len(program.words), *program.words, program.duration_mu)


class Wire:
    """Stands in for the socket: it gives the device's side of a talk, and keeps the host's."""

    def __init__(self, script):
        self.unread, self.sent = bytearray(script), bytearray()

    def recv(self, size, flags=0):
        byte, self.unread[:1] = bytes(self.unread[:1]), b""
        return byte

    def sendall(self, data):
        self.sent += data

    def close(self):
        pass


class Feed:
    def __init__(self, *blocks):
        self.blocks, self.delivered = list(blocks), []

    def next_block(self):
        return self.blocks.pop(0) if self.blocks else None

    def deliver(self, counts, checks):
        self.delivered.append((counts, checks))


def test_rpcs_exceptions_and_reconnection(device_db, monkeypatch):
    from artiq.coredevice import comm_kernel

    environment = unconnected_environment(device_db)
    survey = environment.get_device(DEVICE).survey()
    sampler = Sampler(Rig(environment, survey, mains_trigger=True))
    core, compiled = sampler.core, []
    compile_, core.comm, core.first_run = core.compile, comm_kernel.CommKernel("unused"), False
    core.compile = lambda *args, **kwargs: compiled.append(compile_(*args, **kwargs)) or compiled[0]

    def begin():
        return Sequence(survey, Calibration())

    routine = Routine(begin().idle().program(), begin().clear().program(), 2_000_000, 200_000)
    lead = begin().prepare().displace(1.0)
    shot = Shot(lead.program(), lead.branch().displace(0.1j).detect().program())

    def play(feed, *script):
        """Run the kernel on a new connection, as after a pause; return all that the host said."""
        wire = Wire(b"e" + STARTED + b"".join(script))
        monkeypatch.setattr(comm_kernel, "create_connection", lambda host, port: wire)
        try:
            sampler.run(routine, feed)
        finally:
            core.close()
            assert not wire.unread, "the host walked away from a running kernel"
        return wire.sent

    play(Feed(), FINISHED)
    embedding, library = compiled[0][:2]
    objects = {
        getattr(item, "__name__", ""): key for key, item in embedding.object_forward_map.items()
    }
    assert all(b":" + tags in library for tags in TAGS.values())

    def call(name, *lists):
        # The kernel passes the sampler itself, then lists of 32-bit integers.
        arguments = b"O" + ints(embedding.store_object(sampler))
        arguments += b"".join(b"l" + ints(len(items)) + b"i" + ints(*items) for items in lists)
        header = SYNC + b"\x0a" + bytes([name == "_put_block"]) + ints(objects[name])
        return header + arguments + b"\0" + sized(TAGS[name])

    def reply(name, content):
        return SYNC + b"\x07" + sized(TAGS[name]) + content

    def raised(name):
        texts = sized(b"trouble") + bytes(24) + sized(b"f.py") + ints(1, 1) + sized(b"f")
        return (
            SYNC + b"\x09" + ints(1, embedding.store_str(name)) + texts + ints(0, 0, 0, 0) + b"\0"
        )

    get, put = call("_get_block"), call("_put_block", [3, 40], [21, 22])
    end = reply("_get_block", ints(0, 0, 0, 0, 0))
    feed = Feed((shot, 2), (shot, 5))
    said = play(
        feed, call("_get_routine"), get, put, get, call("_put_block", [], []), get, FINISHED
    )
    assert feed.delivered == [([3, 40], [21, 22]), ([], [])]
    assert said.endswith(
        reply(
            "_get_routine", packed(routine.idle) + packed(routine.clear) + ints(2_000_000, 200_000)
        )
        + reply("_get_block", ints(2) + packed(shot.lead) + packed(shot.probe))
        + reply("_get_block", ints(5, 0, 0) + packed(shot.probe))
        + end
    )

    with pytest.raises(RTIOUnderflow):
        play(Feed((shot, 2)), get, put, raised("0:artiq.coredevice.exceptions.RTIOUnderflow"))
    with pytest.raises(MissingTrigger):
        name = f"{objects['MissingTrigger']}:{MissingTrigger.__module__}.MissingTrigger"
        play(Feed((shot, 2)), get, put, raised(name))

    # ARTIQ would let either of these out of its serving loop, with the kernel still running.
    for method, error in (("deliver", OSError), ("next_block", SystemExit)):
        feed = Feed((shot, 2), (shot, 2))
        setattr(feed, method, mock.Mock(side_effect=error))
        with pytest.raises(error):
            play(feed, get, put, get, FINISHED)
    assert len(compiled) == 1
