//! Looks up DNS SRV records, by which agents find ingesters and nodes find their peers.
//!
//! This module is private to oklog, and may change in any release.

use std::time::Instant;

use hickory_resolver::TokioResolver;
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData};

/// The answer to an SRV lookup.
#[derive(Debug)]
pub struct Service {
    /// The records that name a host. Empty if the only target is `.`, which means that the service
    /// is not offered (RFC 2782).
    pub records: Vec<SRV>,
    /// When the answer expires.
    pub valid_until: Instant,
}

/// Looks up the SRV records of `name`. Fails if the name has none.
pub async fn lookup(resolver: &TokioResolver, name: &str) -> Result<Service, NetError> {
    // The default parser follows IDNA, which refuses an underscore inside a label.
    let name = Name::from_ascii(name).map_err(|error| error.to_string())?;
    let answer = resolver.srv_lookup(name).await?;
    let records = answer.answers().iter().filter_map(|record| match &record.data {
        RData::SRV(srv) => Some(srv.clone()),
        _ => None,
    });
    let mut records: Vec<_> = records.collect();
    if records.is_empty() {
        return Err("it names no host".into());
    }
    records.retain(|srv| !srv.target.is_root());
    Ok(Service { records, valid_until: answer.valid_until() })
}
