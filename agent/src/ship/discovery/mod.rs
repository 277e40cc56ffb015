//! Keeps the targets of one address up to date.

mod resolver;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use oklog_common::address::Address;
use oklog_common::client::Credentials;
use oklog_common::retry::Backoff;

use self::resolver::{Host, MAX_REFRESH, Resolver, fixed_ips};
use super::targets::{Endpoint, Targets};
use crate::address::{IngesterAddress, Lookup};
use crate::notices::{Notices, Topic};

const MIN_REFRESH: Duration = Duration::from_secs(1);

/// One configured address, and the endpoints that it last resolved to.
struct Discovery<'a> {
    ingester: &'a IngesterAddress,
    own: Host,
    credentials: &'a Credentials,
    known: Vec<Endpoint>,
}

/// Resolves an address repeatedly, for as long as the answer can change. While DNS fails, the last
/// good answer stays in use.
pub(super) async fn follow(
    index: usize,
    ingester: &IngesterAddress,
    dns_servers: &[SocketAddr],
    targets: &Arc<Targets>,
    notices: &Notices,
) {
    let (address, credentials) = (&ingester.address, &targets.credentials);
    let own =
        Host { name: address.host().to_owned(), port: address.port(), priority: 0, weight: 1 };
    let mut discovery = Discovery { ingester, own, credentials, known: Vec::new() };
    if let (Lookup::Host, Some(ips)) = (ingester.lookup, discovery.fixed_ips(&discovery.own)) {
        return targets.replace(index, discovery.endpoints(&discovery.own, &ips));
    }
    let mut backoff = Backoff::new(MIN_REFRESH / 2, MAX_REFRESH / 3);
    let subject = ingester.to_string();
    // A withdrawn service has its own subject, so that it is logged even while a failure to resolve
    // is active.
    let withdrawal = format!("{subject} .");
    loop {
        let resolver = Resolver::new(dns_servers);
        let pause = match discovery.resolve(&resolver).await {
            Ok(found) => {
                targets.replace(index, found.clone());
                if found.is_empty() {
                    notices.clear(Topic::Dns, &subject, None);
                    let message = format!(
                        "{subject} has the SRV target \".\", which says that there is no service, \
                         so nothing is sent there; lines wait in the spool unless another \
                         ingester takes them"
                    );
                    notices.raise(Topic::Dns, &withdrawal, &message);
                } else {
                    let good_news = format!("{subject} resolves again");
                    notices.clear(Topic::Dns, &subject, Some(&good_news));
                    notices.clear(Topic::Dns, &withdrawal, Some(&good_news));
                }
                discovery.known = found;
                backoff.reset();
                if ingester.lookup == Lookup::Host {
                    resolver.learn_ttl(address.host()).await;
                }
                resolver.valid_until().saturating_duration_since(Instant::now()).max(MIN_REFRESH)
            }
            Err(error) => {
                let meanwhile = match discovery.known.is_empty() {
                    true => "check the name; lines wait in the spool meanwhile",
                    false => "its last known addresses stay in use",
                };
                let mut message = format!("cannot resolve {subject}: {error:#}; {meanwhile}");
                // SRV and PTR lookups never go through a proxy.
                if !credentials.uses_proxy_for(address) {
                    message = credentials.explain_failure(address, &message);
                }
                notices.raise(Topic::Dns, &subject, &message);
                backoff.next_pause()
            }
        };
        drop(resolver);
        tokio::time::sleep(pause).await;
    }
}

impl Discovery<'_> {
    fn address_of(&self, host: &Host) -> Address {
        self.ingester.address.with_host(host.name.trim_end_matches('.'), host.port)
    }

    /// Returns the addresses of a host that the agent need not look up. A proxy resolves names
    /// itself.
    fn fixed_ips(&self, host: &Host) -> Option<Vec<IpAddr>> {
        match self.credentials.uses_proxy_for(&self.address_of(host)) {
            true => Some(vec![Ipv4Addr::UNSPECIFIED.into()]),
            false => fixed_ips(&host.name),
        }
    }

    fn endpoints(&self, host: &Host, ips: &[IpAddr]) -> Vec<Endpoint> {
        let endpoint = |&ip| Endpoint {
            address: self.address_of(host),
            socket: SocketAddr::new(ip, host.port),
            priority: host.priority,
            // A host's share does not grow with its number of addresses.
            weight: f64::from(host.weight).max(0.01) / ips.len() as f64,
        };
        ips.iter().map(endpoint).collect()
    }

    /// Returns the current endpoints. The list is empty only if DNS says that there is no such
    /// service.
    async fn resolve(&self, resolver: &Resolver) -> anyhow::Result<Vec<Endpoint>> {
        let own = &self.own;
        let hosts = match self.ingester.lookup {
            Lookup::Host => return Ok(self.endpoints(own, &resolver.given_host(&own.name).await?)),
            Lookup::Service => resolver.service(&own.name).await?,
            Lookup::ServiceHosts => {
                // Go asks for `_._tcp.NAME` when it is given no service.
                let hosts = match resolver.service(&format!("_._tcp.{}", own.name)).await {
                    Ok(hosts) => hosts,
                    Err(_) => resolver.service(&own.name).await?,
                };
                hosts.into_iter().map(|host| Host { port: own.port, ..host }).collect()
            }
            Lookup::Reverse => resolver.names_of(own).await?,
        };

        let answers = join_all(hosts.iter().map(|host| self.ips_of(host, resolver))).await;
        let (mut found, mut failure) = (Vec::new(), None);
        for (host, answer) in hosts.iter().zip(answers) {
            match answer {
                Ok(ips) => found.extend(self.endpoints(host, &ips)),
                Err(error) => {
                    failure = Some(error);
                    // If one of several hosts fails to resolve, that host keeps its last addresses.
                    let address = self.address_of(host);
                    let last = self.known.iter().filter(|known| known.address == address);
                    found.extend(last.filter(|_| hosts.len() > 1).cloned());
                }
            }
        }
        failure.filter(|_| found.is_empty()).map_or(Ok(found), Err)
    }

    async fn ips_of(&self, host: &Host, resolver: &Resolver) -> anyhow::Result<Vec<IpAddr>> {
        match self.fixed_ips(host) {
            Some(ips) => Ok(ips),
            None => resolver.listed_host(&host.name).await,
        }
    }
}
