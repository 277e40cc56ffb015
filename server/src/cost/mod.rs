//! What searches, tails, readers and rules cost, and who gives way to whom.
//!
//! Each has an [`Account`]. The scan threads serve the account that has had least so far,
//! and when ingest falls behind, the governor pauses the one that is using most.

mod account;
mod cancel;
mod governor;

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(crate) use self::account::{Account, Kind, Purpose};
pub(crate) use self::cancel::Cancel;
pub(crate) use self::governor::govern;

/// The accounts that are open on this node.
#[derive(Debug, Default)]
pub(crate) struct Accounts(Mutex<Vec<Weak<Account>>>);

impl Accounts {
    /// It stays open for as long as it is held.
    pub(crate) fn open(&self, purpose: Purpose, cancel: Cancel) -> Arc<Account> {
        let (account, mut open) = (Arc::new(Account::new(purpose, cancel)), self.0.lock());
        open.retain(|account| account.strong_count() > 0);
        open.push(Arc::downgrade(&account));
        account
    }

    pub(crate) fn running(&self) -> Vec<Arc<Account>> {
        let mut open: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        open.retain(|account| !account.cancel.is_cancelled());
        open
    }
}

/// On Linux this is for the one thread. Where it is refused, the pauses still help.
pub(crate) fn lower_thread_priority(niceness: i32) {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), niceness);
}
