"""Ctrl-C inside Orekit. Python handles a signal only while it runs, so a long integration calls it now and then."""

from types import SimpleNamespace
from typing import Any

from orekit_iod.core.forces import ForceModel
from orekit_iod.kernels import interrupts
from orekit_iod.orekit import runtime

runtime.start()

from jpype import JClass, JProxy
from org.hipparchus.ode.sampling import ODEFixedStepHandler, StepNormalizer, StepNormalizerBounds
from org.orekit.propagation.conversion import ODEIntegratorBuilder

# Revolutions between two calls: about a second of work at most, yet too rare for threads to queue for Python's lock.
_REVOLUTIONS = 8.0
_COSTLY_REVOLUTIONS = 0.25
_COSTLY_DEGREE = 20


def _check(*_: Any) -> None:
    interrupts.check()


# JPype loses an interrupt that comes while it runs Python code of its own: to look a method up in a `dict`, or to
# wrap a class that it has not seen. Its older releases cannot fall back on the interface's own `init`.
JClass("org.hipparchus.ode.ODEStateAndDerivative")
_CHECK = JProxy(ODEFixedStepHandler, inst=SimpleNamespace(init=_check, handleStep=_check))


def interruptible(integrator: Any, orbit: Any, forces: ForceModel) -> Any:
    """The integrator, which takes the same steps as before."""
    costly = forces.albedo or forces.degree > _COSTLY_DEGREE
    every_s = (_COSTLY_REVOLUTIONS if costly else _REVOLUTIONS) * orbit.getKeplerianPeriod()
    integrator.addStepHandler(StepNormalizer(every_s, _CHECK, StepNormalizerBounds.NEITHER))
    return integrator


def interruptible_builder(builder: Any, forces: ForceModel) -> Any:
    @runtime.in_turn()
    def build(orbit: Any, *kinds: Any) -> Any:
        return interruptible(builder.buildIntegrator(orbit, *kinds), orbit, forces)

    return JProxy(ODEIntegratorBuilder, inst=SimpleNamespace(buildIntegrator=build))
