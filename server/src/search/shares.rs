//! Starts every holder's share in a search, in the order that hides no record.

use oklog_common::query::Parameters;

use super::peers::{Holder, SearchPeers, Started};
use super::{Report, Snapshot};
use crate::archive::Holding;
use crate::cluster::Member;

/// Nodes may need this many rounds to agree on the truncations. After that each goes by its own.
const MAX_EXCHANGES: usize = 3;

/// The shares of one kind of holder.
pub(super) struct Wave<'a> {
    pub holder: Holder,
    pub own: Snapshot,
    pub others: Vec<Started<'a>>,
}

pub(super) struct Shares<'a> {
    pub waves: Vec<Wave<'a>>,
    pub holdings: Vec<Holding>,
    pub report: Report,
}

impl SearchPeers {
    /// All shares apply the same truncations. A node that has others refuses, is
    /// told ours and tells its own, and all start again.
    pub(super) fn start_shares(&self, mut request: Parameters) -> Shares<'_> {
        request.push("search", self.id);
        let (request, truncations) = (request.encode(), &self.node.environment.truncations);
        for _ in 0..MAX_EXCHANGES {
            let digest = truncations.markers().digest();
            let shares = self.start_once(&format!("{request}&truncations={digest}"));
            if !self.exchange_truncations() && digest == truncations.markers().digest() {
                return shares;
            }
        }
        self.start_once(&request)
    }

    /// Every ingester has its snapshot before any store, or a commit in between would hide
    /// records. For the same reason the archive comes last.
    fn start_once(&self, request: &str) -> Shares<'_> {
        let start = |holder| Wave {
            own: self.node.snapshot_as(&holder),
            others: self.ask(&holder, request),
            holder,
        };
        let (ingesters, stores) = (start(Holder::Ingester), start(Holder::Store));
        let others = stores
            .others
            .iter()
            .map(|started| Holding { store: started.member.node(), horizon: started.horizon });
        let holdings: Vec<_> = others
            .chain([Holding { store: self.node.id(), horizon: stores.own.store.horizon }])
            .collect();
        self.note_holdings(&holdings);

        let (mut waves, mut report) = (vec![ingesters, stores], Report::default());
        if self.roster.archivists().next().is_some() {
            let (division, others) = self.ask_archive(&holdings, request);
            if division.readers.is_empty() {
                report.add_problem("no store that has the archive answers".to_owned());
            }
            let holder = Holder::Archive(division);
            let own = self.node.snapshot_as(&holder);
            own.problems().for_each(|problem| report.add_problem(problem));
            waves.push(Wave { holder, own, others });
        }
        waves.iter().for_each(|wave| self.note_stored(wave.own.stored()));
        Shares { waves, holdings, report }
    }

    /// For a share that broke off. Returns a problem, unless the roster can tell whether that matters.
    pub(super) fn note_break(
        &self,
        holder: &Holder,
        member: &Member,
        error: &anyhow::Error,
    ) -> Option<String> {
        self.note_failure(member, error);
        // The archive was divided on the understanding that every store would answer.
        (!matches!(holder, Holder::Ingester) && self.roster.archivists().next().is_some())
            .then(|| format!("{} failed during the search; search again", member.name()))
    }
}
