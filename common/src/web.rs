//! Protects the API from web pages. A browser lets any page send requests to loopback. By pointing
//! its own host name at loopback (DNS rebinding), a page can also read the answers.

use std::net::IpAddr;

use reqwest::Method;
use reqwest::header::{HOST, HeaderMap, ORIGIN};

use crate::address::Address;
use crate::visible::Visible;

/// The origins and host names that are allowed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WebPolicy {
    /// The allowed origins, such as `https://grafana.example.com`, or `*` for all.
    pub origins: Vec<String>,
    /// Names for loopback, besides `localhost`.
    pub hosts: Vec<String>,
}

impl WebPolicy {
    /// Refuses a request that a page has made, unless its origin is allowed.
    pub fn check_origin(&self, headers: &HeaderMap) -> Result<(), String> {
        let Some(origin) = headers.get(ORIGIN) else {
            // Images and scripts are fetched without an origin.
            let is_embedded = headers
                .get("sec-fetch-site")
                .is_some_and(|site| site == "cross-site" || site == "same-site");
            return if is_embedded {
                Err("a web page made this request; type the address into the browser instead"
                    .to_owned())
            } else {
                Ok(())
            };
        };
        let is_allowed = |allowed: &String| {
            allowed == "*"
                || allowed.trim_end_matches('/').as_bytes().eq_ignore_ascii_case(origin.as_bytes())
        };
        if self.origins.iter().any(is_allowed) {
            return Ok(());
        }
        Err(format!(
            "pages from {} may not use this server; --allow-origin lets them",
            Visible::line(origin.as_bytes())
        ))
    }

    /// Refuses a host name that a web page could own. This is for a listener whose only protection
    /// is that it is on loopback. Only GET and HEAD are checked, because other methods always carry
    /// an origin.
    pub fn check_host(&self, method: &Method, headers: &HeaderMap) -> Result<(), String> {
        let Some(given) =
            headers.get(HOST).filter(|_| [Method::GET, Method::HEAD].contains(method))
        else {
            return Ok(());
        };
        let address = given.to_str().ok().and_then(|text| Address::parse(text, 0).ok());
        let is_allowed = |host: &str| {
            let host = host.trim_end_matches('.');
            host.parse::<IpAddr>().is_ok()
                || host.rsplit('.').next() == Some("localhost")
                || self.hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host))
        };
        if address.is_some_and(|address| is_allowed(address.host())) {
            return Ok(());
        }
        Err(format!(
            "this server does not answer to the name {}; use localhost, or add the name with --allow-host",
            Visible::line(given.as_bytes())
        ))
    }
}
