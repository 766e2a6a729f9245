#!/usr/bin/env bash
# sudo tests/in_debian_kernel.sh COMMAND...
#
# Runs a command in this checkout under Debian's own kernel, which has netem and the Open vSwitch module.
# QEMU sees this machine's files read-only and has no network. Emulation is many times slower: good for
# function, useless for timing. Needs Debian on x86-64, and a checkout outside /tmp.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"

if ! command -v qemu-system-x86_64 >/dev/null || ! command -v cpio >/dev/null; then
    echo "Installing Debian packages, once: qemu-system-x86, cpio" >&2
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq -y install --no-install-recommends qemu-system-x86 cpio >/dev/null
fi
image=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ {print $2; exit}')
apt-get -qq download "$image" busybox-static 2>/dev/null
for package in ./*.deb; do dpkg-deb -x "$package" unpacked; done
modules=$(find unpacked -type d -path '*lib/modules/*' -prune)
version=$(basename "$modules")
mkdir -p initramfs/{bin,root,lib/modules/"$version"} tree/lib/modules
mv "$modules" tree/lib/modules/
depmod -b tree "$version"
cp "$(find unpacked -type f -name busybox -path '*bin/*')" initramfs/bin/

# In the order of their dependencies.
modprobe -d tree -S "$version" --show-depends -a virtio_pci 9pnet_virtio 9p veth tun openvswitch sch_netem \
    sch_htb cls_u32 cls_bpf nf_tables nft_numgen nft_limit |
    awk '/^insmod/ && !seen[$2]++ {print $2}' | xargs -I{} sh -c \
    'cp {} "initramfs/lib/modules/$0/" && echo "lib/modules/$0/$(basename {})"' "$version" >initramfs/modules
printf 'cd %q && %s\n' "$checkout" "$(printf '%q ' "$@")" >initramfs/command
cat >initramfs/init <<'INIT'
#!/bin/busybox sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin PYTHONDONTWRITEBYTECODE=1 QOSCAST_PATIENCE=600 QOSCAST_EXPECT_KERNEL=1
for module in $(busybox cat /modules); do busybox insmod "/$module"; done
busybox mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 host /root
busybox mount -t proc proc /root/proc
busybox mount -t sysfs sys /root/sys
busybox mount -t devtmpfs dev /root/dev
busybox mount -t tmpfs run /root/run
busybox mount -t tmpfs tmp /root/tmp
busybox mkdir /root/dev/pts /root/dev/shm /root/run/lock
busybox mount -t devpts pts /root/dev/pts
busybox cp /command /bin/busybox /root/run/
export HYPOTHESIS_STORAGE_DIRECTORY=/tmp
exec busybox switch_root /root /bin/bash -c 'bash /run/command; echo "exit status $?"; /run/busybox poweroff -f'
INIT
chmod +x initramfs/init
(cd initramfs && find . | cpio -o -H newc --quiet) >initrd

timeout -s KILL 3600 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 3G -nic none -no-reboot \
    -display none -serial stdio -kernel unpacked/boot/vmlinuz-* -initrd initrd \
    -append "console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null | tee console
grep -q '^exit status 0' console
