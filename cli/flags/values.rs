//! Parsers for the values of flags. Each error shows an example of a valid value.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use oklog_common::address::{Address, BadAddress};
use oklog_common::source::Namespace;
use oklog_common::time_text::parse_duration;
use oklog_server::{NamespaceRate, StreamAge};

/// The longest duration. It is beyond any sensible timeout, and far below what would overflow a
/// clock.
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) fn address<const DEFAULT_PORT: u16>(text: &str) -> Result<Address, BadAddress> {
    Address::parse(text, DEFAULT_PORT)
}

/// This alias hides the inner `Option` from clap, which reads a nested `Option` as a flag whose
/// value may be left out.
pub(crate) type AddressOrNone = Option<Address>;

/// Parses an address, or the empty value that OK Log's scripts pass for no address.
pub(crate) fn address_or_none(text: &str) -> Result<AddressOrNone, BadAddress> {
    (!text.is_empty()).then(|| Address::parse(text, 0)).transpose()
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text).map_err(|error| error.to_string())?;
    if duration > MAX_DURATION {
        Err(format!("{text:?} is over the limit of 365d"))
    } else {
        Ok(duration)
    }
}

pub(crate) fn age(text: &str) -> Result<Duration, String> {
    match text {
        "forever" => Ok(Duration::MAX),
        _ => parse_duration(text).ok().filter(|age| !age.is_zero()).ok_or_else(|| {
            format!("{text:?} is not an age; write one such as 36h, 90d or forever")
        }),
    }
}

pub(crate) fn stream_age(text: &str) -> Result<StreamAge, String> {
    let (streams, limit) = text
        .rsplit_once('=')
        .ok_or_else(|| format!("{text:?} has no age; write GLOB=AGE, as in debug/*=1d"))?;
    Ok(StreamAge { streams: streams.to_owned(), age: age(limit)? })
}

pub(crate) fn namespace_rate(text: &str) -> Result<NamespaceRate, String> {
    let (name, rate) = text
        .split_once('=')
        .ok_or_else(|| format!("{text:?} has no size; write NAMESPACE=SIZE, as in debug=5MiB"))?;
    let namespace = (name != "*")
        .then(|| name.parse::<Namespace>())
        .transpose()
        .map_err(|error| error.to_string())?;
    let bytes_per_second =
        size(rate.trim_end_matches("/s"))?.try_into().map_err(|_| "a rate must be above 0")?;
    Ok(NamespaceRate { namespace, bytes_per_second })
}

pub(crate) fn window(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(24 * 3600);
    Some(duration(text)?)
        .filter(|window| allowed.contains(window))
        .ok_or_else(|| format!("{text:?} is not from 1s to 1d"))
}

pub(crate) fn size(text: &str) -> Result<u64, String> {
    let size = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    size.ok_or_else(|| format!("{text:?} is not a size; write one such as 65536, 512KiB or 2GB"))
}

pub(crate) fn number(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| format!("{text:?} is not a whole number; write one such as 100"))
}

pub(crate) fn dns_server(text: &str) -> Result<SocketAddr, String> {
    let socket = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, 53)));
    socket.map_err(|_| {
        format!("{text:?} is not an IP address; write one such as 127.0.0.1 or 127.0.0.1:8600")
    })
}
