//! Which HTTP proxy a request goes through. None is used unless the operator asks for one.
//!
//! A proxy's URL may hold a password, so nothing here prints more than its scheme, host and port.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use reqwest::{ClientBuilder, StatusCode, Url};

use crate::address::Address;

/// In each list, the first variable that is set counts, as in curl.
const PLAIN_VARIABLES: [&str; 4] = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
const TLS_VARIABLES: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];
const EXEMPTION_VARIABLES: [&str; 2] = ["no_proxy", "NO_PROXY"];
const PASSWORD_ADVICE: &str = "give the user and password in the proxy's URL";

/// The text or a variable names no proxy that can be used.
#[derive(Debug, thiserror::Error)]
#[error(
    "{subject} {reason}; write a URL such as http://proxy.example.com:3128, with any password \
     percent-encoded"
)]
pub struct BadProxy {
    subject: &'static str,
    reason: &'static str,
}

/// The proxies to use. It is parsed from a URL, from `env` for the usual variables, or from
/// `none`, which is the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Proxy {
    for_plain: Option<ProxyUrl>,
    for_tls: Option<ProxyUrl>,
    /// The value of `NO_PROXY`, in lower case.
    exemptions: String,
    is_from_variables: bool,
}

#[derive(Clone, PartialEq, Eq)]
struct ProxyUrl(Url);

impl FromStr for Proxy {
    type Err = BadProxy;

    fn from_str(text: &str) -> Result<Self, BadProxy> {
        match text.trim().to_ascii_lowercase().as_str() {
            "" | "none" | "off" | "false" => Ok(Self::default()),
            "env" | "true" => Self::from_variables(variable),
            _ => {
                let url = Some(ProxyUrl::parse(text, "the proxy")?);
                Ok(Self { for_plain: url.clone(), for_tls: url, ..Self::default() })
            }
        }
    }
}

/// Reads an environment variable. An empty one counts as unset.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().into_owned();
    (!value.trim().is_empty()).then_some(value)
}

impl Proxy {
    fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Result<Self, BadProxy> {
        let first_of = |names: [&'static str; 4]| {
            names.into_iter().find_map(|name| Some(ProxyUrl::parse(&variable(name)?, name)))
        };
        let exemptions = EXEMPTION_VARIABLES.into_iter().find_map(&variable).unwrap_or_default();
        Ok(Self {
            for_plain: first_of(PLAIN_VARIABLES).transpose()?,
            for_tls: first_of(TLS_VARIABLES).transpose()?,
            exemptions: exemptions.to_ascii_lowercase(),
            is_from_variables: true,
        })
    }

    fn for_scheme(&self, target: &Url) -> Option<&ProxyUrl> {
        if target.scheme() == "https" { &self.for_tls } else { &self.for_plain }.as_ref()
    }

    fn for_target(&self, target: &Url) -> Option<&ProxyUrl> {
        let host = target.host_str()?.trim_matches(['[', ']']).trim_end_matches('.');
        let port = target.port_or_known_default()?;
        let mut entries = self.exemptions.split([',', ' ']).filter(|entry| !entry.is_empty());
        self.for_scheme(target).filter(|_| !entries.any(|entry| exempts(entry, host, port)))
    }

    pub(crate) fn is_used_for(&self, target: &Url) -> bool {
        self.for_target(target).is_some()
    }

    /// Returns whether the connection to any of the proxies uses TLS.
    #[doc(hidden)]
    pub fn needs_tls(&self) -> bool {
        self.for_plain.iter().chain(&self.for_tls).any(|proxy| proxy.0.scheme() == "https")
    }

    /// Makes a client use these proxies, and no others.
    #[doc(hidden)]
    pub fn configure(&self, builder: ClientBuilder) -> ClientBuilder {
        let builder = builder.no_proxy();
        if self.for_plain.is_none() && self.for_tls.is_none() {
            return builder;
        }
        let own = self.clone();
        builder.proxy(reqwest::Proxy::custom(move |target| Some(own.for_target(target)?.0.clone())))
    }

    /// Describes a request that got no answer. The text names the proxy, or a proxy variable that
    /// was ignored. `flag` is the name of the flag that chooses the proxy.
    #[doc(hidden)]
    pub fn explain_failure(&self, target: &Url, cause: &str, flag: &str) -> String {
        if let Some(proxy) = self.for_target(target) {
            // hyper-util does not export its `TunnelError`, so only the text tells these apart.
            // If that text changes, the last arm still reports the cause.
            return match cause.strip_prefix("tunnel error: ") {
                Some(rest) if rest.starts_with("proxy authorization required") => {
                    format!("the proxy {proxy} refuses to connect; {PASSWORD_ADVICE}")
                }
                Some(rest) if rest.starts_with("unsuccessful") => {
                    format!("the proxy {proxy} cannot connect, or allows no CONNECT to that port")
                }
                _ => format!("through the proxy {proxy}: {cause}"),
            };
        }
        let (own, other) = match target.scheme() {
            "https" => (TLS_VARIABLES, PLAIN_VARIABLES),
            _ => (PLAIN_VARIABLES, TLS_VARIABLES),
        };
        let Some(name) = own.into_iter().chain(other).find(|name| variable(name).is_some()) else {
            return cause.to_owned();
        };
        let why = match (own.contains(&name), self.is_from_variables) {
            (true, true) => "NO_PROXY exempts this host".to_owned(),
            (true, false) => format!("no proxy is used without {flag} env"),
            (false, _) => format!("is not for {}:// addresses; see {flag}", target.scheme()),
        };
        format!("{cause}; {name} is set, but {why}")
    }

    /// Describes an error response, which may have come from the proxy itself.
    #[doc(hidden)]
    pub fn explain_answer(&self, target: &Url, status: StatusCode, text: String) -> String {
        // HTTPS goes through a tunnel, so its responses are always the server's.
        match self.for_target(target).filter(|_| target.scheme() == "http") {
            Some(proxy) if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                format!("the proxy {proxy} answers {status}; {PASSWORD_ADVICE}")
            }
            Some(proxy) => format!("through the proxy {proxy}: {text}"),
            None => text,
        }
    }
}

/// Returns whether one entry of `NO_PROXY` covers a host. An entry is `*`, a network, or an address
/// or domain with an optional port.
fn exempts(entry: &str, host: &str, port: u16) -> bool {
    let ip = host.parse::<IpAddr>().ok();
    if entry == "*" {
        return true;
    }
    if let Ok(network) = entry.parse::<IpNet>() {
        return ip.is_some_and(|ip| network.contains(&ip));
    }
    let Ok(entry) = Address::parse(entry.trim_start_matches(['*', '.']), port) else {
        return false;
    };
    let is_covered = match ip {
        Some(ip) => entry.host().parse() == Ok(ip),
        None => host
            .strip_suffix(entry.host().trim_end_matches('.'))
            .is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
    };
    is_covered && entry.port() == port
}

impl ProxyUrl {
    fn parse(text: &str, subject: &'static str) -> Result<Self, BadProxy> {
        let bad = |reason| BadProxy { subject, reason };
        let text = text.trim();
        let scheme = if text.contains("://") { "" } else { "http://" };
        let url = Url::parse(&format!("{scheme}{text}")).map_err(|_| bad("is not a URL"))?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(bad("is not an http:// or https:// proxy, and no other kind is supported"));
        }
        // A password with a bare `/`, `?` or `#` would be taken for a host and a path, and printed.
        let has_more = url.path() != "/" || url.query().is_some() || url.fragment().is_some();
        if has_more || url.host_str().is_none_or(|host| Address::parse(host, 0).is_err()) {
            return Err(bad("has more than a user, a password, a host and a port"));
        }
        Ok(Self(url))
    }
}

impl fmt::Display for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

impl fmt::Debug for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(variables: &[(&str, &str)], target: &str) -> Option<String> {
        let find = |name: &str| variables.iter().find(|(key, _)| *key == name);
        let proxy = Proxy::from_variables(|name| Some(find(name)?.1.to_owned())).unwrap();
        proxy.for_target(&target.parse().unwrap()).map(ToString::to_string)
    }

    #[test]
    fn each_scheme_takes_its_own_variable_before_all_proxy() {
        let variables = [("HTTP_PROXY", "b:2"), ("http_proxy", "a:1"), ("ALL_PROXY", "c:3")];
        assert_eq!(chosen(&variables, "http://logs").unwrap(), "http://a:1");
        assert_eq!(chosen(&variables, "https://logs").unwrap(), "http://c:3");
        assert_eq!(chosen(&[("HTTPS_PROXY", "a:1")], "http://logs"), None);
    }

    #[test]
    fn no_proxy_takes_domains_addresses_networks_and_ports() {
        for (list, target, is_exempt) in [
            ("*", "10.0.0.1", true),
            ("a.test, Example.com", "logs.example.com", true),
            (".example.com", "example.com.", true),
            ("*.example.com", "logs.example.com", true),
            ("example.com", "badexample.com", false),
            ("log_server:7651", "log_server:7651", true),
            ("log_server:7651", "log_server:7650", false),
            ("10.0.0.0/8", "10.1.2.3", true),
            ("10.0.0.0/8", "11.1.2.3", false),
            ("0.1", "10.0.0.1", false),
            ("::1", "[::1]:9", true),
            (",,.,", "logs", false),
        ] {
            let variables = [("HTTP_PROXY", "a:1"), ("NO_PROXY", list)];
            let proxy = chosen(&variables, &format!("http://{target}"));
            assert_eq!(proxy.is_none(), is_exempt, "{list} and {target}");
        }
    }

    #[test]
    fn a_password_is_never_printed() {
        let proxy: Proxy = "ann:hunter2@proxy:3128".parse().unwrap();
        assert!(format!("{proxy:?}").contains("http://proxy:3128"));
        assert!(!format!("{proxy:?}").contains("hunter2"));
        for text in ["socks5://ann:hunter2@proxy", "http://ann:12/hunter2@proxy", "a:hunter2"] {
            let error = text.parse::<Proxy>().unwrap_err();
            assert!(!format!("{error} {error:?}").contains("hunter2"));
        }
    }
}
