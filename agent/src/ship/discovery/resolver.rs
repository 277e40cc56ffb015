//! One round of DNS lookups.
//!
//! A host's name is resolved by the C library, as the CLI's are, so `/etc/hosts`, search domains
//! and NSS all apply. DNS is asked directly for what the C library cannot tell: SRV and PTR
//! records, how long an answer lasts, and anything from a `--dns-server`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData};
use oklog_common::srv;
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The longest pause between lookups, whatever the TTL. The name server's cache makes them cheap,
/// and an ingester that has moved is found sooner.
pub(super) const MAX_REFRESH: Duration = Duration::from_secs(30);
const DNS_TIMEOUT: Duration = Duration::from_secs(2);

/// A host that a configured address resolves to.
#[derive(Clone, Debug)]
pub(super) struct Host {
    pub name: String,
    pub port: u16,
    pub priority: u16,
    pub weight: u16,
}

/// A resolver for one round. Creating one each round avoids a stale cache, and picks up changes to
/// the host's settings.
pub(super) struct Resolver {
    /// The DNS client, or why there is no name server to ask. The C library may still resolve names
    /// without one.
    dns: Result<TokioResolver, String>,
    may_ask_system: bool,
    valid_until: Mutex<Instant>,
}

impl Resolver {
    pub(super) fn new(dns_servers: &[SocketAddr]) -> Self {
        Self {
            dns: dns_client(dns_servers).map_err(|error| error.to_string()),
            may_ask_system: dns_servers.is_empty(),
            valid_until: Mutex::new(Instant::now() + MAX_REFRESH),
        }
    }

    /// Returns when the first of this round's answers expires.
    pub(super) fn valid_until(&self) -> Instant {
        *self.valid_until.lock()
    }

    fn expire_by(&self, time: Instant) {
        let mut valid_until = self.valid_until.lock();
        *valid_until = time.min(*valid_until);
    }

    fn dns(&self) -> anyhow::Result<&TokioResolver> {
        self.dns.as_ref().map_err(|error| {
            anyhow!("/etc/resolv.conf gives no name server ({error}), and there is no --dns-server")
        })
    }

    /// Returns the addresses of a name that the operator wrote.
    pub(super) async fn given_host(&self, name: &str) -> anyhow::Result<Vec<IpAddr>> {
        if !self.may_ask_system {
            return self.ask_dns(name).await;
        }
        match ask_system(name).await {
            Ok(ips) => Ok(ips),
            // The DNS client knows a few names that some C libraries do not, such as `*.localhost`.
            Err(error) => self.ask_dns(name).await.map_err(|_| error),
        }
    }

    /// Learns how long the answer of [`Self::given_host`] lasts, if it came from DNS.
    pub(super) async fn learn_ttl(&self, name: &str) {
        if self.may_ask_system {
            _ = self.ask_dns(name).await;
        }
    }

    /// Returns the addresses of a name that an SRV or PTR record gave.
    pub(super) async fn listed_host(&self, name: &str) -> anyhow::Result<Vec<IpAddr>> {
        match self.ask_dns(name).await {
            // The C library finds no name with a final dot in `/etc/hosts`.
            Err(error) if self.may_ask_system => {
                ask_system(name.trim_end_matches('.')).await.map_err(|_| error)
            }
            answer => answer,
        }
    }

    async fn ask_dns(&self, name: &str) -> anyhow::Result<Vec<IpAddr>> {
        let answer = self.dns()?.lookup_ip(dns_name(name)?).await.map_err(plain)?;
        self.expire_by(answer.valid_until());
        let ips: Vec<_> = answer.iter().collect();
        anyhow::ensure!(!ips.is_empty(), "the name has no address");
        Ok(ips)
    }

    /// Returns the targets of an SRV name. The list is empty if the only target is `.`, which says
    /// that there is no such service (RFC 2782).
    pub(super) async fn service(&self, name: &str) -> anyhow::Result<Vec<Host>> {
        let service = srv::lookup(self.dns()?, name).await.map_err(plain)?;
        self.expire_by(service.valid_until);
        let hosts = service.records.into_iter().map(|srv| Host {
            name: srv.target.to_ascii().to_ascii_lowercase(),
            port: srv.port,
            priority: srv.priority,
            weight: srv.weight,
        });
        Ok(hosts.collect())
    }

    pub(super) async fn names_of(&self, own: &Host) -> anyhow::Result<Vec<Host>> {
        let name = Name::from(own.name.parse::<IpAddr>()?);
        let answer = self.dns()?.reverse_lookup(name).await.map_err(plain)?;
        self.expire_by(answer.valid_until());
        let hosts = answer.answers().iter().filter_map(|record| match &record.data {
            RData::PTR(name) => {
                Some(Host { name: name.0.to_ascii().to_ascii_lowercase(), ..own.clone() })
            }
            _ => None,
        });
        let hosts: Vec<_> = hosts.collect();
        anyhow::ensure!(!hosts.is_empty(), "it names no host");
        Ok(hosts)
    }
}

/// Returns the addresses of `localhost` or of an IP literal, which need no lookup.
pub(super) fn fixed_ips(host: &str) -> Option<Vec<IpAddr>> {
    match host.trim_end_matches('.') {
        "localhost" => Some(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]),
        other => other.parse().ok().map(|ip| vec![ip]),
    }
}

/// Parses a name as ASCII. The default parser follows IDNA, which refuses an underscore inside a
/// label.
fn dns_name(name: &str) -> anyhow::Result<Name> {
    Ok(Name::from_ascii(name)?)
}

/// Resolves a name through the C library. This uses a thread of its own, because a runtime that
/// shuts down waits for its blocking tasks.
async fn ask_system(name: &str) -> anyhow::Result<Vec<IpAddr>> {
    let (name, (sender, answer)) = (name.to_owned(), oneshot::channel());
    let ask = move || _ = sender.send((name, 0).to_socket_addrs());
    std::thread::Builder::new().name("resolver".into()).spawn(ask)?;
    let mut ips: Vec<_> = answer.await??.map(|socket| socket.ip()).collect();
    ips.sort_unstable();
    ips.dedup();
    Ok(ips)
}

fn dns_client(servers: &[SocketAddr]) -> anyhow::Result<TokioResolver> {
    let mut builder = if servers.is_empty() {
        TokioResolver::builder_tokio()?
    } else {
        let name_server = |server: &SocketAddr| {
            let mut config = NameServerConfig::udp_and_tcp(server.ip());
            config.connections.iter_mut().for_each(|connection| connection.port = server.port());
            config
        };
        let config = ResolverConfig::from_name_servers(servers.iter().map(name_server).collect());
        TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
    };
    let options = builder.options_mut();
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    options.timeout = DNS_TIMEOUT;
    options.cache_size = 0;
    Ok(builder.build()?)
}

fn plain(error: NetError) -> anyhow::Error {
    if error.is_no_records_found() {
        anyhow!("the name has no such record")
    } else {
        anyhow!("{error}")
    }
}
