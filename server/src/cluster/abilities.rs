//! Which release each peer runs, and what it can do.
//!
//! The first release ignores parameters that it does not know, so it must never be sent one that
//! matters. It answers `/node/_release` with 404, and so has no abilities. Later releases list theirs
//! there, and refuse a request whose `must` parameter names one that they lack.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::status::ClusterStatus;
use parking_lot::Mutex;
use reqwest::{Method, StatusCode};
use serde::{Deserialize, Serialize};

use super::{Cluster, Incarnation, Member};
use crate::node::Node;

const FIRST_VERSION: &str = "0.1.0";
const POLL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(2);

/// Something that a node does for its peers, and that the first release does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ability {
    /// Its share in a search sends each problem before the matches that follow it.
    EarlyProblems,
    /// It answers `/store/_prove`.
    CopyProofs,
}

impl Ability {
    const ALL: [Self; 2] = [Self::EarlyProblems, Self::CopyProofs];

    fn name(self) -> &'static str {
        match self {
            Self::EarlyProblems => "early-problems",
            Self::CopyProofs => "copy-proofs",
        }
    }
}

impl fmt::Display for Ability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Ability {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|ability| ability.name() == text);
        found.ok_or_else(|| format!("this node's release lacks the ability {text:?}; upgrade it"))
    }
}

/// The answer to `/node/_release`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Release {
    version: String,
    /// These are names, because a later release has abilities that this one does not know.
    abilities: Vec<String>,
}

impl Release {
    pub(crate) fn own() -> Self {
        let abilities = Ability::ALL.iter().map(Ability::to_string).collect();
        Self { version: env!("CARGO_PKG_VERSION").to_owned(), abilities }
    }

    fn has(&self, ability: Ability) -> bool {
        self.abilities.iter().any(|name| name == ability.name())
    }
}

#[derive(Debug)]
struct Known {
    /// A restart may bring another release.
    incarnation: Option<Incarnation>,
    release: Release,
}

#[derive(Debug, Default)]
pub(crate) struct Releases(Mutex<HashMap<NodeId, Known>>);

impl Releases {
    fn of(&self, member: &Member) -> Option<Release> {
        let all = self.0.lock();
        let known = all.get(&member.node())?;
        (known.incarnation == member.incarnation()).then(|| known.release.clone())
    }

    /// A peer that has not answered yet counts as unable, which is always safe.
    pub(crate) fn is_able(&self, peer: &Member, ability: Ability) -> bool {
        self.of(peer).is_some_and(|release| release.has(ability))
    }
}

impl Cluster {
    /// Asks the live peers whose release is not known yet.
    pub(crate) async fn ask_releases(&self) {
        let roster = self.roster();
        let is_member = |node: &NodeId| roster.members.iter().any(|member| member.node() == *node);
        self.releases.0.lock().retain(|node, _| is_member(node));
        let unknown = roster.peers().filter(|peer| self.releases.of(peer).is_none());
        join_all(unknown.map(async |peer| {
            // A peer that fails is asked again at the next poll.
            if let Ok(release) = self.ask_release(peer).await {
                let known = Known { incarnation: peer.incarnation(), release };
                self.releases.0.lock().insert(peer.node(), known);
            }
        }))
        .await;
    }

    async fn ask_release(&self, peer: &Member) -> anyhow::Result<Release> {
        let target = format!("/node/_release?{}", peer.addressee());
        let request = self.peers.request(Method::GET, peer.facts.api, &target);
        let response = request.timeout(TIMEOUT).send().await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(Release { version: FIRST_VERSION.to_owned(), abilities: Vec::new() });
        }
        Ok(serde_json::from_slice(&response.error_for_status()?.bytes().await?)?)
    }

    /// Fills in each node's release, and names the nodes that are behind this one.
    pub(crate) fn add_releases(&self, status: &mut ClusterStatus) {
        let roster = self.roster();
        for member in &roster.members {
            let is_own = member.node() == roster.own().node();
            let release = if is_own { Some(Release::own()) } else { self.releases.of(member) };
            let node = status.nodes.iter_mut().find(|node| node.id == member.node());
            let Some((release, node)) = release.zip(node) else { continue };
            if member.is_alive() && !Ability::ALL.into_iter().all(|ability| release.has(ability)) {
                status.notices.push(format!("{} runs an older release", member.name()));
            }
            (node.version, node.abilities) = (release.version, release.abilities);
        }
    }
}

/// Runs for ever.
pub(crate) async fn learn_releases(node: Arc<Node>) {
    loop {
        node.cluster.ask_releases().await;
        tokio::time::sleep(POLL).await;
    }
}
