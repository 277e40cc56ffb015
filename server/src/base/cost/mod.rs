//! Tracks what searches, tails, readers and rules cost, so that CPU time is divided fairly.
//!
//! Each of them has an [`Account`]. The scan threads serve the account that has used the least CPU
//! time so far. When the store falls behind ingest, the governor pauses the account that is using
//! the most.

mod account;
mod cancel;

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(crate) use self::account::{Account, AccountKind, Purpose};
pub(crate) use self::cancel::Cancel;

/// The accounts that are open on this node.
#[derive(Debug, Default)]
pub(crate) struct Accounts(Mutex<Vec<Weak<Account>>>);

impl Accounts {
    /// Opens an account, which stays listed until the last reference to it is dropped.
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

/// Sets the niceness of the calling thread, which on Linux leaves other threads alone. A failure is
/// ignored, because the governor's pauses still protect ingest.
pub(crate) fn lower_thread_priority(niceness: i32) {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), niceness);
}
