//! Which hosts play which roles.

/// How many stores keep each line.
pub(super) const COPIES: usize = 2;
pub(super) const API_PORT: u16 = 7650;

/// A host, identified by the last byte of its IP address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Host(pub u8);

/// The host on which the agents run.
pub(super) const SENDER: Host = Host(6);
/// The host that runs a node only during an act: a clone, or a node that returns at a new address.
pub(super) const SPARE: Host = Host(7);
/// The host with the bridge, the name server, the bucket and the clients.
pub(super) const SWITCH: Host = Host(9);

impl Host {
    pub(super) fn ip(self) -> String {
        format!("10.78.0.{}", self.0)
    }

    pub(super) fn api(self) -> String {
        format!("{}:{API_PORT}", self.ip())
    }
}

/// Formats the hosts' addresses as `--peer` and `--store` take them.
pub(super) fn addresses(hosts: &[Host]) -> String {
    hosts.iter().map(|host| host.ip()).collect::<Vec<_>>().join(",")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Ingest,
    Store,
    IngestStore,
}

impl Role {
    pub(super) fn command(self) -> &'static str {
        match self {
            Self::Ingest => "ingest",
            Self::Store => "store",
            Self::IngestStore => "ingeststore",
        }
    }

    pub(super) fn ingests(self) -> bool {
        self != Self::Store
    }

    pub(super) fn stores(self) -> bool {
        self != Self::Ingest
    }
}

/// The ingesters and stores of a run. A host in both lists runs `ingeststore`, whose roles talk
/// without sockets and fail together.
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

    pub(super) fn role(self, host: Host) -> Role {
        match (self.ingesters.contains(&host), self.stores.contains(&host)) {
            (true, true) => Role::IngestStore,
            (true, false) => Role::Ingest,
            (false, _) => Role::Store,
        }
    }

    pub(super) fn nodes(self) -> Vec<Host> {
        let only_stores = self.stores.iter().filter(|host| !self.ingesters.contains(host));
        self.ingesters.iter().chain(only_stores).copied().collect()
    }
}
