# Runs the shipped unit under systemd, and prints what happens as lines of NAME=VALUE.
# test_systemd.py runs it in the QEMU guest, from the project's folder, with Python's prefix,
# its version and its site-packages as arguments. Only /run can be written there.
set -eu

# The unit hides /tmp and the home folders, where the project and Python may be.
mkdir /run/project /run/python /run/packages /run/host-etc
mount --bind . /run/project
mount --bind "$1" /run/python
mount --bind "$3" /run/packages
mount --bind /etc /run/host-etc
cd /
for folder in /etc /tmp /var/tmp /usr/local/bin; do /run/busybox mount -t tmpfs none $folder; done
mount -t cgroup2 none /sys/fs/cgroup
cp -a /run/host-etc/passwd /run/host-etc/group /run/host-etc/ld.so.cache /etc
echo 0123456789abcdef0123456789abcdef >/etc/machine-id
cat >/usr/local/bin/lsrd <<END
#!/bin/sh
export PYTHONHOME=/run/python LD_LIBRARY_PATH=/run/python/lib
export PYTHONPATH=/run/project:/run/project/codecs:/run/packages
exec /run/python/bin/python$2 -S -m lsrd "\$@"
END
chmod +x /usr/local/bin/lsrd
export PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

ip -batch - <<'END'
link set lo up
address add 10.255.0.1/32 dev lo
link add eth1 up type veth peer name eth2
link set eth2 up
link add blue up type vrf table 10
link set eth2 master blue
END

mkdir /etc/lsrd /run/units
cat >/etc/lsrd/lsrd.yml <<'END'
router-id: 10.255.0.1
interfaces: {eth1: core, eth2: edge}
mqtt: {url: "mqtt://127.0.0.1", user: r1, password-file: /etc/lsrd/mqtt-password}
END
printf 'listener 1883 127.0.0.1\npassword_file /run/passwords\n' >/run/mosquitto.conf
mosquitto_passwd -b -c /run/passwords r1 hunter2
chmod 644 /run/passwords
mosquitto -c /run/mosquitto.conf >/dev/null 2>&1 &

cp /run/project/systemd/lsrd.service /run/units
mkdir /run/units/lsrd.service.d
cat >/run/units/lsrd.service.d/test.conf <<'END'
[Service]
StandardError=append:/run/log
Restart=no
END
sed -e 's/^Type=.*/Type=oneshot/' -e 's|^ExecStart=.*|ExecStart=/bin/ls %d/mqtt-password|' -e '/^Restart/d' \
    /run/units/lsrd.service >/run/units/no-password.service
for target in sysinit basic; do echo '[Unit]' >/run/units/$target.target; done

cat >/run/checks <<'END'
systemctl start no-password; echo without_password=$?
(umask 077; echo hunter2 >/etc/lsrd/mqtt-password)
systemctl start lsrd; echo start=$?
systemctl reload lsrd; echo reload=$?
for try in $(seq 20); do
    status=$(lsrd show status --json) || break
    case $status in *'"connected"'*) break ;; esac
done
echo status=$status
echo user=$(stat -c %u /proc/$(systemctl show --value -p MainPID lsrd))
echo queue=$(cat /proc/net/netfilter/nfnetlink_queue)
systemctl stop lsrd; echo stop=$?
echo queue_after=$(cat /proc/net/netfilter/nfnetlink_queue)
systemctl show -p Result lsrd
echo filters=$(tc filter show dev eth1 ingress)
echo log=$(cat /run/log)
END
cat >/run/units/checks.service <<'END'
[Unit]
SuccessAction=exit-force
FailureAction=exit-force
[Service]
ExecStart=/bin/sh /run/checks
StandardOutput=file:/run/checked
StandardError=append:/run/log
END

# systemd must be process 1, so it gets a namespace of processes, as in a container. Credentials
# reach a service only through shared mounts.
container=test SYSTEMD_UNIT_PATH=/run/units unshare --pid --fork --mount-proc --propagation shared \
    /lib/systemd/systemd --unit=checks.service --log-target=console >&2 || :
cat /run/checked
