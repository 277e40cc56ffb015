//! Binds the gossip port, and determines the addresses that are advertised to other nodes.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, ensure};
use oklog_common::address::CLUSTER_PORT;
use tokio::net::UdpSocket;

use super::seeds;
use crate::base::access::{Access, ClusterKey};
use crate::base::listen::{Exposure, Port, resolve};
use crate::base::settings::ServerSettings;

/// An address reserved for documentation, so the route to it is the default route.
const ELSEWHERE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// The addresses at which other nodes reach this one. Neither is a wildcard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Advertised {
    pub gossip: SocketAddr,
    pub api: SocketAddr,
}

/// Checks the cluster's settings, and returns the address to gossip on if they name one.
pub(crate) async fn check_gossip(
    settings: &ServerSettings,
    exposure: Exposure,
) -> anyhow::Result<Option<SocketAddr>> {
    let name = &settings.cluster.name;
    let is_name =
        (1..=64).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(is_name, "--cluster.name must be 1 to 64 printable characters, such as prod-eu");
    settings.cluster.peers.iter().try_for_each(|seed| seeds::check_seed(seed).map(drop))?;
    let Some(address) = &settings.listeners.cluster else { return Ok(None) };
    Port { flag: "--cluster", address: Some(address), default_port: CLUSTER_PORT }
        .socket(exposure)
        .await
        .map(Some)
}

/// Binds the gossip socket, and returns it with the advertised addresses. There is no socket if the
/// node has credentials but no cluster secret, or if it has neither `--cluster` nor `--peer` and
/// the default port is taken.
pub(crate) async fn bind_gossip(
    settings: &ServerSettings,
    access: &Access,
    exposure: Exposure,
    api: SocketAddr,
) -> anyhow::Result<(Option<UdpSocket>, Advertised)> {
    let (cluster, address) = (&settings.cluster, check_gossip(settings, exposure).await?);
    let wanted = address.unwrap_or(SocketAddr::new(api.ip(), CLUSTER_PORT));
    let socket = match UdpSocket::bind(wanted).await {
        _ if matches!(access.cluster_key, ClusterKey::Private(_)) => None,
        Err(error) if address.is_none() && cluster.peers.is_empty() => {
            tracing::info!(
                "no node can join this one, because of UDP {wanted}: {error}; --cluster sets another address"
            );
            None
        }
        bound => Some(bound.with_context(|| {
            format!("cannot gossip on UDP {wanted}; choose another address with --cluster")
        })?),
    };
    let bound =
        socket.as_ref().map_or(Ok(SocketAddr::new(wanted.ip(), 0)), UdpSocket::local_addr)?;
    let gossip = match &cluster.advertise {
        Some(address) => {
            let given = resolve(address)
                .await
                .with_context(|| format!("--cluster.advertise-addr {address}"))?;
            ensure!(
                !given.ip().is_unspecified(),
                "--cluster.advertise-addr {given} is a wildcard; give the address at which the other nodes reach this one"
            );
            SocketAddr::new(given.ip(), if given.port() == 0 { bound.port() } else { given.port() })
        }
        None if bound.ip().is_unspecified() => {
            SocketAddr::new(outward_ip(&cluster.peers).await, bound.port())
        }
        None => bound,
    };
    let api =
        if api.ip().is_unspecified() { SocketAddr::new(gossip.ip(), api.port()) } else { api };
    ensure!(
        gossip.ip().is_loopback() || !api.ip().is_loopback(),
        "other nodes cannot reach --api {api}; give it an address such as {}:{}",
        gossip.ip(),
        api.port()
    );
    Ok((socket, Advertised { gossip, api }))
}

/// Returns the local address from which the peers are reached. This connects a UDP socket, which
/// sends nothing.
async fn outward_ip(seeds: &[String]) -> IpAddr {
    let mut targets = Vec::new();
    for seed in seeds {
        targets.extend(seeds::resolve(seed).await.unwrap_or_default());
    }
    // A host's own name often resolves to loopback, which says nothing about the others.
    targets.retain(|target| !target.ip().is_loopback());
    let source = |target: SocketAddr| {
        let socket =
            std::net::UdpSocket::bind(if target.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })
                .ok()?;
        socket.connect(target).and_then(|()| socket.local_addr()).ok()
    };
    let found = targets.into_iter().chain([(ELSEWHERE, CLUSTER_PORT).into()]).find_map(source);
    found.map_or(Ipv4Addr::LOCALHOST.into(), |source| source.ip())
}
