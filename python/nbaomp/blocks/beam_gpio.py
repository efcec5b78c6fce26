"""Timed GPIO commands that switch an outside array's beams."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

from ..model import checks
from .plumbing.base import Block
from .plumbing.messages import read_time, time_tuple, to_dict, to_pmt


class beam_gpio(Block):
    """Turns the framer's timed `beams` messages into commands for a USRP block, the beam's index on the pins.

    Args:
        bank: UHD's name of the GPIO bank.
        first_pin, pins: the index goes out in binary on these pins, lowest bit first.
        advance: each switch comes this many seconds before its symbol, to make up for the array's latency.
    """

    def __init__(self, bank: str = "FP0", first_pin: int = 0, pins: int = 4, advance: float = 0.0) -> None:
        self._first_pin = checks.integer("first_pin", first_pin, 0, 31)
        self._pins = checks.integer("pins", pins, 1, 32 - self._first_pin)
        self._advance = checks.real("advance", advance)
        if not isinstance(bank, str) or not bank:
            raise ValueError(f"bank must be a name such as 'FP0', not {bank!r}")
        super().__init__("beam_gpio", None, None)
        self._bank, self._mask = bank, (2**self._pins - 1) << self._first_pin
        self._commands = self._outlet("command")
        self._configured = False
        self._listen("beams", self._switch)
        self._outlive_publishers()

    def _gpio(self, attribute: str, value: int) -> dict[str, Any]:
        # gr-uhd reads value and mask as doubles.
        return {"bank": self._bank, "attr": attribute, "value": float(value), "mask": float(self._mask)}

    def _switch(self, message: Any) -> None:
        schedule = to_dict(message)
        if missing := {"beam", "offset", "sample_rate", "tx_time"} - schedule.keys():
            raise ValueError(f"it lacks {', '.join(sorted(missing))}; the framer needs a start_time to time its beams")
        seconds, fraction = read_time(pmt.dict_ref(message, pmt.intern("tx_time"), pmt.PMT_NIL))
        beams = [checks.integer("beam", beam) for beam in np.ravel(schedule["beam"]).tolist()]
        if max(beams, default=0) >= 2**self._pins:
            raise ValueError(f"beam {max(beams)} does not fit on {self._pins} pins")
        delays = checks.array("offset", schedule["offset"], float) / checks.positive(
            "sample_rate", schedule["sample_rate"]
        )
        commands = []
        if not self._configured:  # manual control, as outputs
            commands += [{"gpio": self._gpio("CTRL", 0)}, {"gpio": self._gpio("DDR", self._mask)}]
        for beam, delay in zip(beams, delays.ravel(), strict=True):
            time = time_tuple(seconds, fraction + delay - self._advance)
            pair = pmt.cons(pmt.tuple_ref(time, 0), pmt.tuple_ref(time, 1))
            commands.append({"time": pair, "gpio": self._gpio("OUT", beam << self._first_pin)})
        commands.append({"time": pmt.PMT_NIL})  # UHD would otherwise apply the last time to every later command
        self._configured = True
        self._commands.has_room()
        for command in commands:
            self._commands.publish(to_pmt(command))

    def _backlog(self) -> int:
        return self._commands.backlog
