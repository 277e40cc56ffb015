//! SWIM, by foca, with each node's facts as its broadcasts. No I/O happens here.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;

use foca::{Codec, Config, Foca, Notification, PeriodicParams, PostcardCodec, Timer};
use oklog_common::id::NodeId;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::facts::Facts;
use super::knowledge::{Item, Knowledge, PossibleLoss};
use super::learner::{Identity, Inbox, Learner};
use super::lineage::Fork;
use super::roster::{Member, Roster};

/// Facts are renewed this often in a small cluster, and less often as it grows,
/// so that the traffic of each node stays about the same.
const FACTS_INTERVAL: Duration = Duration::from_secs(1);
const NODES_PER_INTERVAL: usize = 10;
/// A node is forgotten this far past its last known version, because others may have heard a later one.
const FORGET_MARGIN: u64 = 30_000;

/// Another process has, or had, a later state of this node's folders.
#[derive(Debug)]
pub(super) struct Rival {
    pub facts: Facts,
    pub fork: Fork,
}

/// A datagram to send.
#[derive(Debug)]
pub(super) struct Datagram {
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// What foca has asked for.
#[derive(Default)]
struct Effects {
    now: Duration,
    outbox: Vec<Datagram>,
    timers: BTreeMap<(Duration, u64), Timer<Identity>>,
    timers_set: u64,
}

impl foca::Runtime<Identity> for Effects {
    /// The roster is read from foca's own list.
    fn notify(&mut self, _: Notification<'_, Identity>) {}

    fn send_to(&mut self, to: Identity, data: &[u8]) {
        self.outbox.push(Datagram { to: to.address, bytes: data.to_vec() });
    }

    fn submit_after(&mut self, event: Timer<Identity>, after: Duration) {
        self.timers_set += 1;
        self.timers.insert((self.now + after, self.timers_set), event);
    }
}

/// Times are given as the time since any fixed moment. foca's errors are about
/// single datagrams or stale timers, and SWIM goes on without those.
pub(super) struct Membership {
    foca: Foca<Identity, PostcardCodec, Xoshiro256PlusPlus, Learner>,
    knowledge: Arc<Mutex<Knowledge>>,
    inbox: Arc<Mutex<Inbox>>,
    effects: Effects,
    own: Facts,
    /// This node's facts as they were last spread.
    spread: Option<Facts>,
    spread_at: Option<Duration>,
    /// The members that were alive then, counted.
    spread_to: usize,
    reminders: usize,
    down_since: HashMap<NodeId, Duration>,
    replaced_since: HashMap<NodeId, Duration>,
}

fn config(nodes: usize) -> Config {
    let mut config =
        Config::new_lan(NonZeroU32::new(nodes.max(5) as u32).unwrap_or(NonZeroU32::MIN));
    let every = |millis, members| {
        NonZeroUsize::new(members).map(|num_members| PeriodicParams {
            frequency: Duration::from_millis(millis),
            num_members,
        })
    };
    config.periodic_gossip = every(300, 3);
    config.periodic_announce = every(5000, 1);
    config
}

impl Membership {
    pub(super) fn new(mut own: Facts, knowledge: Knowledge, seed: u64) -> Self {
        // Also if the clock has stepped back since the last run.
        own.version = own
            .version
            .max(knowledge.facts.get(&own.node).map_or(0, |last| last.version + 3_600_000));
        let identity = Identity { address: own.gossip, bump: own.version };
        let (config, knowledge) = (config(knowledge.facts.len()), Arc::new(Mutex::new(knowledge)));
        let (rng, inbox) = (Xoshiro256PlusPlus::seed_from_u64(seed), Arc::default());
        let learner = Learner { knowledge: Arc::clone(&knowledge), inbox: Arc::clone(&inbox) };
        Self {
            foca: Foca::with_custom_broadcast(identity, config, rng, PostcardCodec, learner),
            knowledge,
            inbox,
            effects: Effects::default(),
            own,
            spread: None,
            spread_at: None,
            spread_to: 0,
            reminders: 0,
            down_since: HashMap::new(),
            replaced_since: HashMap::new(),
        }
    }

    pub(super) fn receive(&mut self, bytes: &[u8], now: Duration) {
        self.effects.now = now;
        // It may be meant for an earlier process at this address, which the others would go on preferring.
        let own = *self.foca.identity();
        let meant =
            Codec::<Identity>::decode_header(&mut PostcardCodec, bytes).map(|header| header.dst);
        if let Some(earlier) =
            meant.ok().filter(|meant| meant.address == own.address && meant.bump > own.bump)
        {
            let _ = self.foca.change_identity(
                Identity { bump: earlier.bump.wrapping_add(1), ..own },
                &mut self.effects,
            );
        }
        let _ = self.foca.handle_data(bytes, &mut self.effects);
        let outranking = self.inbox.lock().outranking.take();
        outranking.iter().for_each(|item| self.spread(item));
    }

    /// Whether news has come since the last call that should not wait for the next tick.
    pub(super) fn take_is_roster_stale(&mut self) -> bool {
        std::mem::take(&mut self.inbox.lock().is_roster_stale)
    }

    /// The process because of which this one must give its folders new IDs, if there is one.
    ///
    /// Of two live clones, the one that started later gives way.
    pub(super) fn take_rival(&mut self) -> Option<Rival> {
        let (own, alive) = (self.own.lineage?, self.alive_addresses());
        let refused = std::mem::take(&mut self.inbox.lock().refused);
        let knowledge = self.knowledge.lock();
        refused.get(&self.own.node).into_iter().chain(knowledge.facts.values()).find_map(|facts| {
            let other = facts.lineage?;
            let fork = own.fork_from(&other);
            let will_give_way = facts.gossip != self.own.gossip
                && alive.contains(&facts.gossip)
                && other.incarnation > own.incarnation
                && other.fork_from(&own) == fork;
            (fork.is_any() && !will_give_way).then(|| Rival { facts: facts.clone(), fork })
        })
    }

    /// Call once this node has a new ID. The rival then counts as a member, alive or missing.
    pub(super) fn make_way_for(&mut self, rival: Rival, own: Facts, now: Duration) {
        self.update(own, true, now);
        self.knowledge.lock().learn(Item::Facts(rival.facts.into()));
    }

    /// Runs the timers that are due, and returns when the next is.
    pub(super) fn run_timers(&mut self, now: Duration) -> Option<Duration> {
        self.effects.now = now;
        while let Some(due) = self.effects.timers.first_entry().filter(|timer| timer.key().0 <= now)
        {
            let _ = self.foca.handle_timer(due.remove(), &mut self.effects);
        }
        self.effects.timers.first_key_value().map(|((at, _), _)| *at)
    }

    pub(super) fn take_outbox(&mut self) -> Vec<Datagram> {
        std::mem::take(&mut self.effects.outbox)
    }

    fn alive_addresses(&self) -> BTreeSet<SocketAddr> {
        self.foca
            .iter_members()
            .map(|member| member.id().address)
            .chain([self.own.gossip])
            .collect()
    }

    /// Knocks at the seeds and at one remembered member, unless they are known to be alive.
    /// That is how a node joins, and how the sides of a partition find each other again.
    pub(super) fn seek(&mut self, seeds: &[SocketAddr]) {
        let alive = self.alive_addresses();
        let remembered: Vec<_> = self
            .knowledge
            .lock()
            .facts
            .values()
            .map(|f| f.gossip)
            .filter(|a| !alive.contains(a))
            .collect();
        let one = remembered.get(self.reminders % remembered.len().max(1));
        for &address in seeds.iter().chain(one).filter(|address| !alive.contains(address)) {
            let last = self
                .foca
                .iter_membership_state()
                .map(|member| *member.id())
                .find(|known| known.address == address);
            let _ = self
                .foca
                .announce(last.unwrap_or(Identity { address, bump: 0 }), &mut self.effects);
        }
    }

    /// Takes this node's facts as they are now, and spreads them if that is due or `is_urgent`.
    pub(super) fn update(&mut self, own: Facts, is_urgent: bool, now: Duration) {
        self.effects.now = now;
        // The clock is not enough: a wiped node's predecessor may have got ahead of it.
        let knowledge = self.knowledge.lock();
        let rival = knowledge.latest_rival(&own).map(|rival| rival.version);
        let rival = rival.max(knowledge.forgotten.get(&own.node).copied()).unwrap_or(0);
        drop(knowledge);
        self.own = Facts {
            version: own.version.max(self.own.version.max(rival).saturating_add(1)),
            ..own
        };
        let alive = self.foca.num_members();
        let interval = FACTS_INTERVAL * (1 + alive / NODES_PER_INTERVAL) as u32;
        // A small cluster can afford to hear of these at once.
        let is_urgent = is_urgent
            || (alive < NODES_PER_INTERVAL
                && (alive > self.spread_to || self.have_records_moved()));
        if !is_urgent && self.spread_at.is_some_and(|at| now < at + interval) {
            return;
        }
        if alive != self.spread_to {
            let _ = self.foca.set_config(config(alive + 1));
        }
        (self.spread_at, self.spread_to) = (Some(now), alive);
        self.spread(&Item::Facts(self.own.clone().into()));
        self.spread = Some(self.own.clone());
        self.remind();
        if is_urgent {
            let _ = self.foca.gossip(&mut self.effects);
        }
    }

    /// Whether peers would misjudge a restore of this node's folders by the facts that were last spread.
    fn have_records_moved(&self) -> bool {
        let has_backlog = |facts: &Facts| facts.ingest.is_some_and(|i| i.backlog_bytes > 0);
        self.spread.as_ref().is_some_and(|spread| {
            spread.lineage != self.own.lineage || has_backlog(&self.own) != has_backlog(spread)
        })
    }

    /// The dead cannot speak for themselves, so the living repeat them in turn for newcomers.
    fn remind(&mut self) {
        let knowledge = self.knowledge.lock();
        let dead =
            knowledge.facts.values().filter(|facts| self.down_since.contains_key(&facts.node));
        let forgotten = knowledge.forgotten.keys().filter_map(|&node| knowledge.forgetting(node));
        let mut items: Vec<_> =
            dead.map(|facts| Item::Facts(facts.clone().into())).chain(forgotten).collect();
        drop(knowledge);
        self.reminders += 1;
        if !items.is_empty() {
            self.spread(&items.swap_remove(self.reminders % items.len()));
        }
    }

    fn spread(&mut self, item: &Item) {
        if let Ok(bytes) = item.encode() {
            let _ = self.foca.add_broadcast(&bytes);
        }
    }

    /// Without a `loss`, this also clears the possible loss of a node that was forgotten before.
    pub(super) fn forget(&mut self, node: NodeId, loss: Option<PossibleLoss>) {
        let knowledge = self.knowledge.lock();
        let known = knowledge.facts.get(&node).map(|facts| facts.version);
        let version = known.or(knowledge.forgotten.get(&node).copied());
        drop(knowledge);
        if let Some(version) = version.map(|version| version.saturating_add(FORGET_MARGIN)) {
            self.spread(&Item::Forget { node, version, loss });
            let _ = self.foca.gossip(&mut self.effects);
        }
    }

    pub(super) fn leave(&mut self) {
        let _ = self.foca.leave_cluster(&mut self.effects);
    }

    pub(super) fn knowledge(&self) -> Knowledge {
        self.knowledge.lock().clone()
    }

    pub(super) fn roster(
        &mut self,
        replication_factor: Option<u8>,
        has_seeds: bool,
        now: Duration,
    ) -> Roster {
        let alive = self.alive_addresses();
        let mut knowledge = self.knowledge.lock();
        let own = self.own.node;
        // The latest node at an address is the one that answers there.
        let mut holders: HashMap<SocketAddr, NodeId> = HashMap::new();
        let mut others: Vec<_> = knowledge.facts.values().filter(|f| f.node != own).collect();
        others.sort_by_key(|facts| facts.version);
        holders.extend(others.iter().map(|facts| (facts.gossip, facts.node)));
        holders.insert(self.own.gossip, own);

        let is_replaced = |facts: &Facts| holders.get(&facts.gossip) != Some(&facts.node);
        let is_down = |facts: &Facts| is_replaced(facts) || !alive.contains(&facts.gossip);
        let since = |known: &HashMap<NodeId, Duration>, is_so: &dyn Fn(&Facts) -> bool| {
            let chosen = others.iter().filter(|facts| is_so(facts));
            chosen.map(|f| (f.node, known.get(&f.node).copied().unwrap_or(now))).collect()
        };
        self.down_since = since(&self.down_since, &is_down);
        self.replaced_since = since(&self.replaced_since, &is_replaced);
        self.down_since.keys().for_each(|&dead| knowledge.pass_folders_on(dead));

        let mut members = vec![Member::alive(self.own.clone())];
        members.extend(knowledge.facts.values().filter(|f| f.node != own).map(|facts| Member {
            facts: facts.clone(),
            down_for: self.down_since.get(&facts.node).map(|&since| now - since),
            replaced_for: self.replaced_since.get(&facts.node).map(|&since| now - since),
        }));
        let strangers =
            alive.iter().copied().filter(|address| !holders.contains_key(address)).collect();
        let is_unjoined = has_seeds && members.len() == 1 && knowledge.forgotten.is_empty();
        let mut roster = Roster::new(members, strangers, replication_factor, is_unjoined);
        roster.forgotten = knowledge.forgotten.keys().copied().collect();
        roster.losses = knowledge.losses.clone();
        roster
    }
}
