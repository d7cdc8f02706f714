"""A released operator's controller in a simulated pod."""

import importlib
import logging
import sys

from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from tests.released.sources import renamed_package
from tests.sim.world import Pod


def module_of(release, name):
    if (folder := str(renamed_package(release))) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(f"mbms_{release}.{name}")


class TranslatedApi:
    """A release catches only its own ApiError."""

    def __init__(self, api, release):
        self._api = api
        self._error = module_of(release, "reconcile.ports").ApiError

    async def call(self, *arguments, **options):
        try:
            return await self._api.call(*arguments, **options)
        except ApiError as error:
            raise self._error(str(error), error.status) from None

    async def pages(self, path, **_):
        yield await self.call("GET", path)


class TranslatedController:
    """A release has kinds of its own, and the first one lacks the lineup."""

    def __init__(self, controller, release):
        self._controller = controller
        self._kinds = {kind.plural: kind for kind in module_of(release, "kube.cache").CACHED_KINDS}

    def __getattr__(self, name):
        return getattr(self._controller, name)

    @property
    def supervisors(self):
        return self._controller.tenures

    def gap(self, kind):
        if kind.plural in self._kinds:
            self._controller.gap(self._kinds[kind.plural])

    def watched(self, kind, body, deleted):
        if kind.plural in self._kinds:
            self._controller.watched(self._kinds[kind.plural], body, deleted)


class ReleasedPod(Pod):
    def __init__(self, world, release):
        self._release = release
        super().__init__(world, f"pod{len(world.pods)}")
        world.pods.append(self)

    def make_controller(self):
        release, world = self._release, self._world
        module_of(release, "support.clock").wall = lambda: clock.wall()
        logging.getLogger(f"mbms_{release}").handlers = [world]
        options = module_of(release, "kube.tenure").Options("default", self.name, 4.0, world.hold_time)
        network = module_of(release, "mb2.route").Network(world.dial)
        metrics = module_of(release, "kube.metrics").Metrics(lambda: self.controller.supervisors)
        controller = module_of(release, "kube.controller").Controller
        return TranslatedController(controller(TranslatedApi(self.api, release), options, network, metrics), release)
