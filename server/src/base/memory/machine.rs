//! How much memory this process may use: the machine's, or less if a cgroup says so.

use std::fs::read_to_string;
use std::path::Path;

pub(super) fn available_bytes() -> u64 {
    let machine = rustix::system::sysinfo();
    let installed = u128::from(machine.totalram) * u128::from(machine.mem_unit);
    let installed = u64::try_from(installed).unwrap_or(u64::MAX);
    let membership = read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_limit(Path::new("/sys/fs/cgroup"), &membership).map_or(installed, |at| at.min(installed))
}

/// Returns the lowest memory limit among the process's cgroups and their ancestors.
///
/// `membership` has lines of `ID:CONTROLLERS:PATH`. In a container, `PATH` may be the path on the
/// host, while the container's own cgroup is mounted at `root`. Walking up the path reaches `root`
/// too, which covers that case.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (mount, files): (_, &[_]) = match controllers {
            "" => (root.to_owned(), &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join(controllers), &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let groups = Path::new(path.trim_start_matches('/')).ancestors();
        let paths = groups
            .map(|group| mount.join(group))
            .flat_map(|folder| files.iter().map(move |file| folder.join(file)));
        // Version 2 writes "max" for no limit, and version 1 a number beyond any machine.
        paths.filter_map(|path| read_to_string(path).ok()?.trim().parse().ok()).min()
    };
    membership.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts_in_both_versions() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("system.slice/oklog.service/memory.max", "max\n"),
            ("system.slice/memory.max", "3000\n"),
            ("throttled/memory.high", "2000\n"),
            ("memory/pod/memory.limit_in_bytes", "1000\n"),
            ("memory/memory.limit_in_bytes", "4000\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        for (membership, limit) in [
            ("0::/system.slice/oklog.service\n", Some(3000)),
            ("0::/throttled\n", Some(2000)),
            ("5:cpu,cpuacct:/other\n4:memory:/pod\n0::/\n", Some(1000)),
            ("4:memory:/docker/on-the-host\n", Some(4000)),
            ("0::/user.slice\nnonsense\n", None),
        ] {
            assert_eq!(cgroup_limit(root.path(), membership), limit, "{membership}");
        }
    }
}
