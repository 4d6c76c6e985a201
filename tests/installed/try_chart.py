"""The Helm chart. A real kube-apiserver admits what it renders, and `podman kube play` runs the pods.

podman has no controllers and no cluster DNS. So the trial makes each workload's pods, gives them each other's names,
and runs their hooks and probes.
"""

import base64
import json
import os
import secrets
import ssl
from contextlib import suppress
from urllib.request import urlopen

import pytest

from tests.harness.client import KEY_NAME, KEY_SECRET, ask, eventually, serial, to_text
from tests.harness.ports import HOST, free_port
from tests.harness.process import Process
from tests.installed.conftest import ZONE, losing_no_query
from tests.installed.containers import GATEWAY, Container, podman
from tests.installed.files import PROJECT, built, must, tool
from tests.net.certificates import Authority

RELEASE = f"trial{secrets.token_hex(3)}"
SECRET = [f"--from-literal=fleet-key={KEY_SECRET}", f"--from-literal=cookie-secret={secrets.token_hex(16)}"]
TOKEN = secrets.token_hex()
AS_A_KUBELET = ssl.create_default_context()  # Its probes check no certificate.
AS_A_KUBELET.check_hostname = False
AS_A_KUBELET.verify_mode = ssl.CERT_NONE
CUSTOMERS = """
[keys.{key}]
secret = "{secret}"
[remotes.hidden]
address = "{primary}"
key = "{key}"
"""

pytestmark = pytest.mark.xdist_group("containers")  # They share addresses, so they take turns.


class Program(Process):
    def __init__(self, folder, port, *command):
        super().__init__(folder, port)
        self._command = list(map(str, command))

    def configure(self):
        return self._command


class Cluster:
    def __init__(self, programs, config):
        self._programs = programs
        self._config = f"--kubeconfig={config}"

    def kubectl(self, *arguments):
        return must(self._programs / "kubectl", self._config, *arguments)

    def helm(self, *arguments):
        return must(self._programs / "helm", self._config, *arguments)

    def install(self, *options):
        chart = built("secondaryd-{version}-chart.tgz")
        self.helm("upgrade", "--install", RELEASE, chart, "--reset-values", f"--set=secretName={RELEASE}", *options)

    def objects(self, kinds):
        return json.loads(self.kubectl("get", kinds, "--output=json"))["items"]

    def is_up(self):
        with suppress(AssertionError):
            return self.kubectl("get", "--raw=/readyz") and self.kubectl("get", "namespace", "default")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    programs = tool("kubernetes") / "bin"
    store_port, port = free_port(), free_port()
    store, peer = f"http://{HOST}:{store_port}", f"http://{HOST}:{free_port()}"
    must("openssl", "genrsa", "-out", key := folder / "key", 2048)
    (folder / "tokens").write_text(f"{(token := secrets.token_hex())},trial,1,system:masters\n")
    etcd = [programs / "etcd", f"--listen-client-urls={store}", f"--advertise-client-urls={store}"]
    server = [
        programs / "kube-apiserver", f"--etcd-servers={store}", f"--bind-address={HOST}", f"--secure-port={port}",
        f"--advertise-address={GATEWAY}", "--endpoint-reconciler-type=none", f"--cert-dir={folder}",
        f"--token-auth-file={folder}/tokens", "--service-account-issuer=trial", f"--service-account-key-file={key}",
        f"--service-account-signing-key-file={key}", "--service-cluster-ip-range=198.18.54.0/24",
    ]  # fmt: skip
    cluster = Cluster(programs, folder / "config")
    authority = f"--certificate-authority={folder}/apiserver.crt"
    cluster.kubectl("config", "set-cluster", "trial", f"--server=https://{HOST}:{port}", authority)
    cluster.kubectl("config", "set-credentials", "trial", f"--token={token}")
    cluster.kubectl("config", "set-context", "trial", "--cluster=trial", "--user=trial")
    cluster.kubectl("config", "use-context", "trial")
    with Program(folder / "etcd", store_port, *etcd, f"--listen-peer-urls={peer}"):
        with Program(folder / "server", port, *server) as process:
            process.listening().until(cluster.is_up, limit=180)
            cluster.kubectl("create", "serviceaccount", "default")
            cluster.kubectl("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
            cluster.kubectl("create", "secret", "generic", RELEASE, *SECRET)
            yield cluster


def pods_of(cluster):
    """As the controllers make them."""
    for owner in cluster.objects("statefulsets,deployments"):
        for number in range(owner["spec"]["replicas"]):
            name = f"{owner['metadata']['name']}-{number}"
            spec = json.loads(json.dumps(owner["spec"]["template"]["spec"]))
            spec["subdomain"] = owner["spec"].get("serviceName", "")
            for claim in owner["spec"].get("volumeClaimTemplates", []):
                volume = claim["metadata"]["name"]
                spec["volumes"].append({"name": volume, "persistentVolumeClaim": {"claimName": f"{volume}-{name}"}})
            yield {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}


def test_kubernetes_admits_it_under_its_strictest_policy(cluster, tmp_path):
    cluster.helm("lint", "--strict", built("secondaryd-{version}-chart.tgz"), "--set=secretName=fleet")
    files = "--set=distribution.filesSecretName=keys,edge.filesSecretName=tls,distribution.apiSecretName=api"
    for options, scalers in ([], 0), (["--set=edge.autoscaling.enabled=true", files], 1):
        cluster.install("--set=distribution.storageClassName=local", *options)
        assert len(cluster.objects("horizontalpodautoscalers")) == scalers
        assert len(cluster.objects("poddisruptionbudgets")) == 2
        (pods := tmp_path / "pods.json").write_text("\n".join(map(json.dumps, pods_of(cluster))))
        assert "edge-0 created" in cluster.kubectl("create", "--dry-run=server", "--filename", pods)
    cluster.helm("uninstall", RELEASE)
    assert cluster.objects("statefulsets,deployments") == []


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["1dns"], "must begin with a letter"),
        (["dns.example"], "have no dot"),
        (["d" * 37], "at most 36"),
        (["dns", "--set=distribution.replicas=3"], "always two"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_installed(arguments, reason):
    helm = tool("kubernetes") / "bin/helm"
    with pytest.raises(AssertionError, match=reason):
        must(helm, "template", *arguments, PROJECT / "packaging/chart/secondaryd", "--set=secretName=fleet")


class Pod(Container):
    def __init__(self, pod, host):
        super().__init__(f"{pod['metadata']['name']}-secondaryd")
        self.pod = pod
        self.address = host, 5300
        subdomain = pod["spec"]["subdomain"]
        name = f"{pod['metadata']['name']}.{subdomain}" if subdomain else f"{RELEASE}-edge-pods"
        self.long_name = f"{name}.default.svc.cluster.local"
        (self._container,) = pod["spec"]["containers"]
        del self._container["ports"]  # podman would publish each on the host, where the pods' would clash.
        for volume in pod["spec"]["volumes"]:
            if volume.pop("emptyDir", None) is not None:  # podman would give all the pods the same one.
                volume["persistentVolumeClaim"] = {"claimName": f"{volume['name']}-{pod['metadata']['name']}"}

    def lay_out_secrets(self, known, folder):
        """As a kubelet does, with the same mode and group. podman 4.3 crashes on these volumes."""
        for volume in self.pod["spec"]["volumes"]:
            if source := volume.pop("secret", None):
                (files := folder / source["secretName"]).mkdir(exist_ok=True)
                for name, content in known[source["secretName"]]["data"].items():
                    (files / name).write_bytes(base64.b64decode(content))
                    (files / name).chmod(source["defaultMode"])
                    os.chown(files / name, 0, self.pod["spec"]["securityContext"]["fsGroup"])
                volume["hostPath"] = {"path": str(files), "type": "Directory"}

    def play(self, others, objects, bridge, folder):
        self.pod["spec"]["hostAliases"] = [{"ip": one.address[0], "hostnames": [one.long_name + "."]} for one in others]
        text = "\n---\n".join(map(json.dumps, [*objects, self.pod]))
        (folder / "pod.yaml").write_text(text.replace("$(POD_NAME)", self.pod["metadata"]["name"]))
        podman("kube", "play", f"--network={bridge}:ip={self.address[0]}", folder / "pod.yaml")

    def hook(self, name):
        self.run("timeout", "120", *self._container["lifecycle"][name]["exec"]["command"])

    def passes(self, probe):
        request = self._container[probe]["httpGet"]
        url = f"{request['scheme'].lower()}://{self.address[0]}:{request['port']}{request['path']}"
        with suppress(OSError), urlopen(url, timeout=5, context=AS_A_KUBELET):
            return True
        return False

    def put_zone(self, authority, **settings):
        """Through the API, by the pod's name."""
        url = f"https://{self.long_name}:8053/api/zones/{ZONE}"
        return must(
            "curl", "--silent", "--show-error", "--fail-with-body", "--noproxy", "*", "--cacert", authority.path,
            "--resolve", f"{self.long_name}:8053:{self.address[0]}", "--oauth2-bearer", TOKEN,
            "--request", "PUT", "--json", json.dumps(settings), url,
        )  # fmt: skip

    def remove(self):
        podman("pod", "rm", "--force", "--ignore", "--time=10", self.pod["metadata"]["name"])


@pytest.fixture
def authority(cluster, tmp_path):
    authority = Authority(tmp_path)
    cert, key = authority.issue(f"*.{RELEASE}-distribution-pods.default.svc.cluster.local")
    entries = f"--from-literal=token={TOKEN}", f"--from-file=tls.crt={cert}", f"--from-file=tls.key={key}"
    cluster.kubectl("create", "secret", "generic", f"{RELEASE}-api", *entries)
    return authority


@pytest.fixture
def fleet(cluster, image, bridge, bridged_primary, authority, tmp_path):
    more = CUSTOMERS.format(key=KEY_NAME, secret=KEY_SECRET, primary=to_text(bridged_primary.address))
    (tmp_path / "more.toml").write_text(more)
    values = f"--set=edge.replicas=2,drainSeconds=1,distribution.apiSecretName={RELEASE}-api"
    cluster.install(f"--set-file=distribution.config={tmp_path}/more.toml", values)
    known = {one["metadata"]["name"]: one for one in cluster.objects("secrets")}
    objects = cluster.objects("configmaps")
    # For variables, podman 4.3 wants only the Secret's data.
    podman("secret", "create", RELEASE, "-", input=json.dumps(known[RELEASE]["data"]))
    pods = [Pod(pod, f"{GATEWAY}{number}") for number, pod in enumerate(pods_of(cluster))]
    for pod in pods:
        pod.lay_out_secrets(known, tmp_path)

    def start(pod):
        pod.play(pods, objects, bridge, tmp_path)
        assert eventually(lambda: pod.passes("startupProbe"), 120), pod.log()
        pod.hook("postStart")

    yield pods, start
    for pod in pods:
        pod.remove()
    for kind in "volume", "secret":
        for name in podman(kind, "ls", "--format={{.Name}}").split():
            if RELEASE in name:
                podman(kind, "rm", name)
    cluster.helm("uninstall", RELEASE)


def notified_by(pod):
    """The servers that have acknowledged a NOTIFY of the zone."""
    [zone] = json.loads(pod.run("sh", "-c", f"secondaryd status {ZONE} --json || true"))["zones"]
    return {one["address"] for one in zone["downstreams"] if one["notified_serial"]}


def test_its_pods_follow_a_primary_and_are_replaced_one_by_one(fleet, bridged_primary, authority):
    (first, second, edge, other_edge), start = fleet
    start(edge)
    assert not edge.passes("readinessProbe")
    start(first)
    start(second)
    first.run("secondaryd", "add", ZONE, "--template=customer", "--primary=hidden", "--primary=sibling")
    second.put_zone(authority, template="customer", primaries=["hidden", "sibling"])
    assert bridged_primary.is_followed_by(edge.address), first.log() + edge.log()

    with losing_no_query(edge.address):
        start(other_edge)
        assert eventually(lambda: other_edge.passes("readinessProbe"), 120), other_edge.log()
        assert serial(other_edge.address, ZONE, 5) == bridged_primary.serial
        assert not ask(other_edge.address, "fleet.invalid", "SOA", timeout=5).answer
        assert eventually(lambda: notified_by(first) >= {to_text(edge.address), to_text(other_edge.address)}, 120)

        first.hook("preStop")
        assert not first.passes("readinessProbe")
        assert first.passes("livenessProbe")
        assert serial(first.address, ZONE, 5)
        first.remove()
        assert bridged_primary.is_followed_by(other_edge.address)

        start(first)
        assert eventually(lambda: first.passes("readinessProbe"), 120), first.log()
        assert bridged_primary.is_followed_by(first.address)
