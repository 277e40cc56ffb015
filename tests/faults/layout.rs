//! Which hosts play which roles.

/// The last part of its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Host(pub u8);

/// Where the agents run.
pub(super) const SENDER: Host = Host(6);
/// It has the bridge, the name server, the bucket and the clients.
pub(super) const SWITCH: Host = Host(9);

impl Host {
    pub(super) fn ip(self) -> String {
        format!("10.78.0.{}", self.0)
    }
}

/// A host in both lists runs `ingeststore`, whose roles talk without sockets and fail together.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub ingesters: &'static [Host],
    pub stores: &'static [Host],
}

impl Layout {
    const ALL: [Self; 3] = [
        Self { ingesters: &[Host(1), Host(2)], stores: &[Host(3), Host(4), Host(5)] },
        Self { ingesters: &[Host(1), Host(2)], stores: &[Host(2), Host(3), Host(4)] },
        Self { ingesters: &[Host(1), Host(2), Host(3)], stores: &[Host(1), Host(2), Host(3)] },
    ];

    pub(super) fn of_seed(seed: u64) -> Self {
        Self::ALL[(seed % Self::ALL.len() as u64) as usize]
    }

    /// They are numbered from 1, without gaps.
    pub(super) fn nodes(self) -> Vec<Host> {
        let only_stores = self.stores.iter().filter(|host| !self.ingesters.contains(host));
        self.ingesters.iter().chain(only_stores).copied().collect()
    }
}
