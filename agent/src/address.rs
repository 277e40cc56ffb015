//! The ways to name ingesters.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, ensure};
use oklog_common::address::{Address, BULK_PORT, DURABLE_PORT, FAST_PORT};
use oklog_common::api::Mode;

/// One or more ingesters: `host`, `host:port`, `tcp://…`, `http(s)://…`,
/// `srv://_oklog._tcp.example.com`, or one of OK Log's `tcp+dns…://` forms.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IngesterAddress {
    text: String,
    pub(crate) address: Address,
    pub(crate) lookup: Lookup,
}

/// How an address becomes a list of hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lookup {
    /// The host's own addresses.
    Host,
    /// The targets of an SRV record, with their ports.
    Service,
    /// OK Log's `+dnssrv`: the targets of an SRV record, on the port in the address.
    ServiceHosts,
    /// OK Log's `+dnsaddr`: the names of an IP address.
    Reverse,
}

impl IngesterAddress {
    /// Returns the mode that a server with the default ports uses for this address.
    pub(crate) fn usual_mode(&self) -> Mode {
        match self.address.port() {
            DURABLE_PORT => Mode::Durable,
            BULK_PORT => Mode::Bulk,
            _ => Mode::Fast,
        }
    }
}

/// The fast port on this host.
impl Default for IngesterAddress {
    fn default() -> Self {
        let address = Address::from(std::net::SocketAddr::from(([127, 0, 0, 1], FAST_PORT)));
        Self { text: address.to_string(), address, lookup: Lookup::Host }
    }
}

impl FromStr for IngesterAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let lower = text.to_ascii_lowercase();
        let (lookup, plain) = match lower.split_once("://") {
            Some(("srv", name)) => (Lookup::Service, name.to_owned()),
            Some((scheme, rest)) if let Some((base, suffix)) = scheme.split_once('+') => {
                let lookup = match suffix {
                    "dns" | "dnsip" => Some(Lookup::Host),
                    "srv" => Some(Lookup::Service),
                    "dnssrv" => Some(Lookup::ServiceHosts),
                    "dnsaddr" => Some(Lookup::Reverse),
                    _ => None,
                };
                let lookup = lookup.with_context(|| {
                    format!("{text:?} has an unknown lookup; write tcp+dns://HOST or srv://NAME")
                })?;
                (lookup, format!("{base}://{rest}"))
            }
            _ => (Lookup::Host, text.to_owned()),
        };
        let address = Address::parse(&plain, FAST_PORT)?;
        ensure!(
            address.port() != 0,
            "{text:?} has port 0; write one such as localhost:{FAST_PORT}"
        );
        ensure!(
            lookup != Lookup::Reverse || address.host().parse::<std::net::IpAddr>().is_ok(),
            "{text:?} needs an IP address, as in tcp+dnsaddr://10.0.0.1"
        );
        Ok(Self { text: text.to_owned(), address, lookup })
    }
}

impl fmt::Display for IngesterAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_documented_form_is_read() {
        for (text, lookup, address) in [
            ("logs", Lookup::Host, "logs:7651"),
            ("https://logs:443", Lookup::Host, "https://logs:443"),
            ("srv://_oklog._tcp.example.com", Lookup::Service, "_oklog._tcp.example.com:7651"),
            ("https+srv://_o._tcp.x", Lookup::Service, "https://_o._tcp.x:7651"),
            ("TCP+DNS://logs:9", Lookup::Host, "logs:9"),
            ("tcp+dnssrv://logs", Lookup::ServiceHosts, "logs:7651"),
            ("tcp+dnsaddr://10.0.0.1", Lookup::Reverse, "10.0.0.1:7651"),
        ] {
            let parsed: IngesterAddress = text.parse().unwrap();
            assert_eq!((parsed.lookup, &*parsed.address.to_string()), (lookup, address));
        }
        for text in ["tcp+magic://logs", "tcp+dnsaddr://logs", "logs:0", "/var/log/syslog"] {
            assert!(text.parse::<IngesterAddress>().is_err(), "{text}");
        }
    }
}
