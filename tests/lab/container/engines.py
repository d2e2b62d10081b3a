"""This module builds the image and deploys a lab, by Docker and containerlab or by podman alone."""

import os
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from lsrd.config.document import read_document
from lsrd.errors import Failure
from lsrd.lab.namespace import Namespace
from tests.command import PROJECT
from tests.lab.container import offline
from tests.lab.container.deployment import Deployment

IMAGE = "lsrd:latest"
_CGROUPS = Path("/sys/fs/cgroup")


class Engine:
    program: list
    """The command, with its global options."""
    limits: list
    """The options of every container that the check starts itself."""

    def command(self, *words):
        return [*self.program, *map(str, words)]

    def output(self, *words):
        done = subprocess.run(self.command(*words), capture_output=True, text=True)
        if done.returncode:
            raise Failure(f"`{' '.join(map(str, words))}` failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def run_alone(self, *words):
        """Return what `lsrd WORDS` prints in a new privileged container with no network."""
        return self.output("run", "--rm", "--privileged", *self.limits, IMAGE, *words)


class Docker(Engine):
    def __init__(self, _undo):
        self.program, self.limits = ["docker"], ["--network=none", "--memory=1g"]

    def build(self):
        subprocess.run(self.command("build", "--tag", IMAGE, PROJECT), check=True)

    @contextmanager
    def deployed(self, path):
        """Yields the name of each node's container."""
        lab = read_document(path).data
        if self.output("ps", "--all", "--quiet", f"--filter=label=containerlab={lab['name']}"):
            raise Failure(f'a lab "{lab["name"]}" is deployed already; destroy it first')
        try:
            subprocess.run(["containerlab", "deploy", "--topo", path], check=True)
            yield {node: f"clab-{lab['name']}-{node}" for node in lab["topology"]["nodes"]}
        finally:
            subprocess.run(["containerlab", "destroy", "--cleanup", "--topo", path], check=True)


class Podman(Engine):
    """Podman with a store of its own. No build or container gets the machine's network."""

    def __init__(self, undo):
        self._cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._cache /= "lsrd/containers"
        self.program = [
            *("podman", f"--root={self._cache}/store", f"--runroot={self._cache}/run"),
            *("--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none"),
        ]
        self.limits = [
            *("--network=none", "--memory=1g"),
            f"--cgroup-parent={undo.enter_context(_inner_cgroup())}",
            # By default podman asks for higher limits than its caller may have.
            *(f"--ulimit={name}=4096:4096" for name in ("nofile", "nproc")),
        ]
        undo.callback(self.output, "rm", "--all", "--force", "--time=0")

    def build(self):
        base = f"localhost/debootstrap:{offline.RELEASE}"
        root = offline.base_system(self._cache)
        if subprocess.run(self.command("image", "exists", base)).returncode:
            with subprocess.Popen(["tar", "-cC", root, "."], stdout=subprocess.PIPE) as tar:
                subprocess.run(self.command("import", "-", base), stdin=tar.stdout, check=True)
        options = f"--from={base}", "--pull-never", "--force-rm", *offline.mounts(self._cache)
        words = "build", *self.limits, *options, f"--tag={IMAGE}", PROJECT
        subprocess.run(self.command(*words), check=True)
        self.output("image", "prune", "--force")  # the layers of earlier versions of the source

    @contextmanager
    def deployed(self, path):
        """Starts each node as containerlab would, and then wires them as it would."""
        topology = read_document(path).data["topology"]
        with TemporaryDirectory() as folder, ExitStack() as undo:
            wiring = Deployment(Path(folder), undo)
            wiring.add_machine()
            for node in topology["nodes"]:
                self.output(
                    *("run", "--detach", "--privileged", *self.limits, f"--name={node}"),
                    f"--env=CLAB_LABEL_CLAB_NODE_NAME={node}",
                    f"--env=CLAB_LABEL_CLAB_TOPO_FILE={path}",
                    *(f"--volume={path.parent}:/lab:ro", IMAGE),
                )
                pid = self.output("inspect", "--format={{.State.Pid}}", node).strip()
                namespace = Namespace(os.open(f"/proc/{pid}/ns/net", os.O_RDONLY))
                wiring.add_node(wiring.machines[0], node, undo.enter_context(closing(namespace)))
            for link in topology["links"]:
                wiring.wire(wiring.machines[0], link)
            yield {node: node for node in topology["nodes"]}


@contextmanager
def _inner_cgroup():
    """A cgroup inside the caller's, so that the caller's limits hold for the containers too."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    own = {controllers: path for _, controllers, path in lines}
    inner = Path(own.get("memory") or own[""], f"lsrd-containers-{os.getpid()}")
    # With version 1 of cgroups, runc makes the same path in the hierarchy of each controller.
    hierarchies = list(_CGROUPS.iterdir()) if "memory" in own else [_CGROUPS]
    tops = [each / inner.relative_to("/") for each in hierarchies]
    missing = [parent for top in tops for parent in top.parents if not parent.exists()]
    try:
        yield inner
    finally:
        made = [Path(each[0]) for top in tops for each in os.walk(top, topdown=False)]
        for folder in *made, *missing:
            with suppress(FileNotFoundError):  # two controllers may share a hierarchy
                folder.rmdir()
