"""The simulated rig, put together: real driver, loopback socket, emulator, laser, bead, card."""

from typing import Self

import numpy as np

from ocp.curve import Curve
from ocp.errors import InputError
from ocp.hardware.drivers.keysight import driver_for
from ocp.hardware.rig_file import RigSettings
from ocp.hardware.simulation.digitiser import SimulatedDigitiser
from ocp.hardware.simulation.emulator import Emulator
from ocp.hardware.simulation.generators import Emulated33220A, EmulatedTrueform
from ocp.hardware.simulation.optics import shine
from ocp.hardware.simulation.server import ScpiServer
from ocp.protocol import Protocol


class Simulation:
    """Starts the emulator's server, and stops it at the end of a `with` block."""

    def __init__(self, settings: RigSettings) -> None:
        truth, generator = settings.simulation, settings.generator
        assert truth and generator and settings.digitiser
        self._truth, self._bead = truth, settings.bead.build()
        load = truth.load or generator.load
        self.emulator: Emulator = (
            Emulated33220A(load)
            if generator.model == "33220A"
            else EmulatedTrueform(load, generator.channel, generator.model)
        )
        if truth.output_on:
            # As someone left it: holding a bead, with the load setting still at 50 Ω.
            shown = settings.limits.hold_voltage / generator.divider / 2
            self.emulator.send(f"FUNC DC;:VOLT:OFFS {shown};:OUTP{generator.channel} ON")
        self.emulator.swings.clear()
        self.digitiser = SimulatedDigitiser(settings.digitiser, truth, self._bead, self.emulator)
        self.server = ScpiServer(self.emulator.answer)
        on_loopback = generator.model_copy(update={"address": self.server.address, "visa": "py"})
        self.generator = driver_for(generator)(on_loopback)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.server.stop()

    def truth(self, lead: float) -> Protocol:
        """The stiffness that the bead feels, from `lead` seconds into the cycle now playing."""
        light = shine(self.emulator.output, self._truth)
        if len(light.kappa) == 1 or not 0 < lead < light.edges[-1]:
            raise InputError("no cycle with that lead is playing; call play first")
        # The protocol starts on one of the generator's points, to the rounding of its frequency.
        first = int(np.abs(light.edges - lead).argmin())
        return Protocol(
            name="truth",
            kappa_i=float(light.kappa[first - 1]),
            kappa_f=float(light.kappa[-1]),
            gamma=self.digitiser.gamma,
            kT=self._bead.kT,
            curve=Curve.staircase(light.edges[first:] - light.edges[first], light.kappa[first:]),
            staircase=True,
        )
