//! Keeps the targets of one address up to date, by DNS.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData};
use oklog_common::retry::Backoff;

use super::address::{IngesterAddress, Lookup};
use super::targets::{Endpoint, Targets};
use crate::agent::Shared;
use crate::notices::Topic;

const MIN_REFRESH: Duration = Duration::from_secs(1);
/// Sooner than a long TTL asks: the name server's cache answers, and a moved ingester is found.
const MAX_REFRESH: Duration = Duration::from_secs(30);
const DNS_TIMEOUT: Duration = Duration::from_secs(2);

/// A host that an address stands for.
#[derive(Clone, Debug)]
struct Host {
    name: String,
    port: u16,
    priority: u16,
    weight: u16,
}

/// One round of look-ups.
struct Round {
    resolver: TokioResolver,
    valid_until: Instant,
}

/// Runs for ever. While DNS fails, the last good answer stands.
pub(super) async fn follow(
    index: usize,
    ingester: &IngesterAddress,
    dns_servers: &[SocketAddr],
    targets: &Arc<Targets>,
    shared: &Shared,
) {
    let own = Host {
        name: ingester.address.host().to_owned(),
        port: ingester.address.port(),
        priority: 0,
        weight: 1,
    };
    if let (Lookup::Host, Some(ips)) = (ingester.lookup, fixed_ips(&own.name)) {
        return targets.replace(index, endpoints(ingester, &own, &ips));
    }
    let mut backoff = Backoff::new(MIN_REFRESH / 2, MAX_REFRESH / 3);
    let (subject, mut known) = (ingester.to_string(), Vec::new());
    loop {
        let pause = match resolve(ingester, &own, dns_servers, &known).await {
            Ok((found, valid_until)) => {
                shared.notices.clear(
                    Topic::Dns,
                    &subject,
                    Some(&format!("{subject} resolves again")),
                );
                known = found;
                targets.replace(index, known.clone());
                backoff.reset();
                valid_until.saturating_duration_since(Instant::now()).max(MIN_REFRESH)
            }
            Err(error) => {
                let meanwhile = match known.is_empty() {
                    true => "check the name; lines wait in the spool meanwhile",
                    false => "its last known addresses stay in use",
                };
                let message = format!("cannot resolve {subject}: {error:#}; {meanwhile}");
                shared.notices.raise(Topic::Dns, &subject, &message);
                backoff.next_pause()
            }
        };
        tokio::time::sleep(pause).await;
    }
}

/// The addresses of a host that needs no look-up.
fn fixed_ips(host: &str) -> Option<Vec<IpAddr>> {
    match host.trim_end_matches('.') {
        "localhost" => Some(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]),
        other => other.parse().ok().map(|ip| vec![ip]),
    }
}

fn endpoints(ingester: &IngesterAddress, host: &Host, ips: &[IpAddr]) -> Vec<Endpoint> {
    let endpoint = |&ip| Endpoint {
        address: ingester.address.with_host(host.name.trim_end_matches('.'), host.port),
        socket: SocketAddr::new(ip, host.port),
        priority: host.priority,
        // A host's share does not grow with its number of addresses.
        weight: f64::from(host.weight).max(0.01) / ips.len() as f64,
    };
    ips.iter().map(endpoint).collect()
}

async fn resolve(
    ingester: &IngesterAddress,
    own: &Host,
    dns_servers: &[SocketAddr],
    known: &[Endpoint],
) -> anyhow::Result<(Vec<Endpoint>, Instant)> {
    let mut round = Round::new(dns_servers)?;
    let hosts = match ingester.lookup {
        Lookup::Host => vec![own.clone()],
        Lookup::Service => round.service(&own.name).await?,
        Lookup::ServiceHosts => {
            // Go asks for `_._tcp.NAME` when it is given no service.
            let hosts = match round.service(&format!("_._tcp.{}", own.name)).await {
                Ok(hosts) => hosts,
                Err(_) => round.service(&own.name).await?,
            };
            hosts.into_iter().map(|host| Host { port: own.port, ..host }).collect()
        }
        Lookup::Reverse => round.names_of(own).await?,
    };

    let answers = join_all(hosts.iter().map(|host| round.resolver.lookup_ip(&*host.name))).await;
    let (mut found, mut failure) = (Vec::new(), None);
    for (host, answer) in hosts.iter().zip(answers) {
        match answer {
            Ok(answer) => {
                round.valid_until = round.valid_until.min(answer.valid_until());
                found.extend(endpoints(ingester, host, &answer.iter().collect::<Vec<_>>()));
            }
            Err(error) => failure = Some((host, error)),
        }
        // One host of several that fails to resolve keeps its last addresses.
        if hosts.len() > 1 && failure.as_ref().is_some_and(|(failed, _)| failed.name == host.name) {
            let name = host.name.trim_end_matches('.');
            found.extend(known.iter().filter(|known| known.address.host() == name).cloned());
        }
    }
    if found.is_empty() {
        return Err(failure.map_or_else(|| anyhow!("it names no host"), |(_, error)| plain(error)));
    }
    Ok((found, round.valid_until))
}

fn plain(error: NetError) -> anyhow::Error {
    if error.is_no_records_found() {
        anyhow!("the name has no such record")
    } else {
        anyhow!("{error}")
    }
}

impl Round {
    /// A new resolver each round has no stale cache, and sees changes to the host's settings.
    fn new(dns_servers: &[SocketAddr]) -> anyhow::Result<Self> {
        let mut builder = if dns_servers.is_empty() {
            TokioResolver::builder_tokio().context("cannot read /etc/resolv.conf")?
        } else {
            let name_server = |server: &SocketAddr| {
                let mut config = NameServerConfig::udp_and_tcp(server.ip());
                config
                    .connections
                    .iter_mut()
                    .for_each(|connection| connection.port = server.port());
                config
            };
            let config =
                ResolverConfig::from_name_servers(dns_servers.iter().map(name_server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        let options = builder.options_mut();
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.timeout = DNS_TIMEOUT;
        options.cache_size = 0;
        Ok(Self { resolver: builder.build()?, valid_until: Instant::now() + MAX_REFRESH })
    }

    async fn service(&mut self, name: &str) -> anyhow::Result<Vec<Host>> {
        let answer = self.resolver.srv_lookup(name).await.map_err(plain)?;
        self.valid_until = self.valid_until.min(answer.valid_until());
        let hosts = answer.answers().iter().filter_map(|record| match &record.data {
            // A target of "." says that there is no such service.
            RData::SRV(srv) if !srv.target.is_root() => Some(Host {
                name: srv.target.to_ascii().to_ascii_lowercase(),
                port: srv.port,
                priority: srv.priority,
                weight: srv.weight,
            }),
            _ => None,
        });
        Ok(hosts.collect())
    }

    async fn names_of(&mut self, own: &Host) -> anyhow::Result<Vec<Host>> {
        let name = Name::from(own.name.parse::<IpAddr>()?);
        let answer = self.resolver.reverse_lookup(name).await.map_err(plain)?;
        self.valid_until = self.valid_until.min(answer.valid_until());
        let hosts = answer.answers().iter().filter_map(|record| match &record.data {
            RData::PTR(name) => {
                Some(Host { name: name.0.to_ascii().to_ascii_lowercase(), ..own.clone() })
            }
            _ => None,
        });
        Ok(hosts.collect())
    }
}
