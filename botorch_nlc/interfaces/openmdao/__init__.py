"""An OpenMDAO driver. Needs the extra `openmdao`."""

from botorch_nlc.errors import extra

with extra("openmdao", "openmdao"):
    from botorch_nlc.interfaces.openmdao.driver import LocalOptimizerDriver

__all__ = ["LocalOptimizerDriver"]
