//! A transport in memory, which loses messages and replies as a seed decides.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::api::ClientAddress;
use crate::engine::rpc::{PeerError, Transport};

/// The nodes that can be reached, and the faults between them. Clones refer to the same network.
#[derive(Clone, Debug, Default)]
pub(crate) struct Network(Arc<Mutex<Wiring>>);

#[derive(Debug, Default)]
struct Wiring {
    seed: u64,
    /// Of each hundred exchanges, this many go wrong.
    fault_percent: u64,
    listeners: HashMap<SocketAddr, Listener>,
    /// How many exchanges each link has had. Faults go by this count, so that the order in which threads send does not matter.
    exchanges: HashMap<Link, u64>,
    faults: u64,
}

#[derive(Clone, Debug)]
struct Listener {
    routes: Router,
    is_dead: CancellationToken,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Link {
    from: u16,
    to: u16,
    path: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum NetworkFault {
    LostRequest,
    /// The peer acts on the message, and its sender does not learn that.
    LostReply,
    /// The reply's body breaks off within its first chunk.
    BrokenReply,
}

impl Network {
    pub(crate) fn with_seed(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Wiring { seed, ..Wiring::default() })))
    }

    pub(crate) fn set_fault_percent(&self, percent: u64) {
        self.0.lock().fault_percent = percent;
    }

    /// How many exchanges have gone wrong so far.
    pub(crate) fn faults(&self) -> u64 {
        self.0.lock().faults
    }

    /// The transport of the node whose address has this port.
    pub(crate) fn port(&self, from: u16) -> NetworkPort {
        NetworkPort { network: self.clone(), from }
    }

    pub(crate) fn listen(&self, api: SocketAddr, routes: Router) {
        self.0.lock().listeners.insert(api, Listener { routes, is_dead: CancellationToken::new() });
    }

    /// Refuses further requests to this address, and breaks those that are under way.
    pub(crate) fn unplug(&self, api: SocketAddr) {
        let listener = self.0.lock().listeners.remove(&api);
        listener.inspect(|listener| listener.is_dead.cancel());
    }

    fn next_fault(&self, link: Link) -> Option<NetworkFault> {
        let wiring = &mut *self.0.lock();
        let count = wiring.exchanges.entry(link.clone()).or_default();
        *count += 1;
        let dice = xxhash_rust::xxh3::xxh3_64_with_seed(
            format!("{link:?} {count}").as_bytes(),
            wiring.seed,
        );
        let is_faulty = dice % 100 < wiring.fault_percent;
        wiring.faults += u64::from(is_faulty);
        let faults =
            [NetworkFault::LostRequest, NetworkFault::LostReply, NetworkFault::BrokenReply];
        is_faulty.then(|| faults[(dice / 100) as usize % faults.len()])
    }
}

/// One node's end of a [`Network`].
#[derive(Debug)]
pub(crate) struct NetworkPort {
    network: Network,
    from: u16,
}

impl Transport for NetworkPort {
    fn exchange(
        &self,
        api: SocketAddr,
        mut request: Request,
    ) -> BoxFuture<'_, Result<Response, PeerError>> {
        Box::pin(async move {
            let lost = || PeerError::Connection("the connection is lost".to_owned());
            let fault = self.network.next_fault(Link {
                from: self.from,
                to: api.port(),
                path: request.uri().path().to_owned(),
            });
            let listener = self.network.0.lock().listeners.get(&api).cloned();
            let Listener { routes, is_dead } =
                listener.filter(|_| fault != Some(NetworkFault::LostRequest)).ok_or_else(lost)?;
            request.extensions_mut().insert(ClientAddress(SocketAddr::new(api.ip(), self.from)));
            let answer = TowerToHyperService::new(routes).call(request);
            let Ok(response) = is_dead.run_until_cancelled(answer).await.ok_or_else(lost)?;
            match fault {
                Some(NetworkFault::LostReply) => Err(lost()),
                Some(NetworkFault::BrokenReply) => Ok(response.map(break_off)),
                _ => Ok(response),
            }
        })
    }
}

fn break_off(body: Body) -> Body {
    let start = body
        .into_data_stream()
        .take(1)
        .map(|chunk| chunk.map(|chunk| chunk.slice(..chunk.len() / 2)).map_err(io::Error::other));
    Body::from_stream(
        start.chain(futures_util::stream::iter([Err(io::ErrorKind::ConnectionReset.into())])),
    )
}
