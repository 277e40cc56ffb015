//! Posts a notification to a webhook, without retries. The URL may be secret, so no error from here
//! contains any part of it.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use oklog_common::proxy::Proxy;
use oklog_common::watched::{BadFile, Watched};
use parking_lot::Mutex;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Client, StatusCode, Url};

use crate::base::settings::{Webhook, WebhookFormat};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);
const ALERTMANAGER_PATH: &str = "/api/v2/alerts";
/// The statuses that reject the notification itself. A retry would only delay the next
/// notification.
const FINAL_REFUSALS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];

/// The HTTP clients. All rules share them, because loading the host's certificates is slow.
#[derive(Debug, Default)]
pub(super) struct Clients(Mutex<Vec<KeptClient>>);

#[derive(Debug)]
struct KeptClient {
    uses_tls: bool,
    proxy: Proxy,
    client: Client,
}

impl Clients {
    fn suited_to(&self, url: &Url, proxy: &Proxy) -> anyhow::Result<Client> {
        let uses_tls = url.scheme() == "https" || proxy.needs_tls();
        let mut all = self.0.lock();
        if let Some(kept) =
            all.iter().find(|kept| kept.uses_tls == uses_tls && kept.proxy == *proxy)
        {
            return Ok(kept.client.clone());
        }
        let builder = proxy
            .configure(Client::builder())
            .user_agent(concat!("oklog/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(TIMEOUT);
        let client = if uses_tls { builder } else { builder.tls_certs_only([]) }.build();
        let client = client.context(
            "cannot load the host's CA certificates; install them, or name a file in SSL_CERT_FILE",
        )?;
        all.push(KeptClient { uses_tls, proxy: proxy.clone(), client: client.clone() });
        Ok(client)
    }
}

#[derive(Debug)]
pub(super) struct Endpoint {
    url: Watched<Url>,
    proxy: Proxy,
    clients: Arc<Clients>,
}

/// Why a notification was not accepted.
#[derive(Debug)]
pub(super) struct WebhookRefusal {
    pub reason: String,
    pub is_final: bool,
    /// The delay that the receiver requested in `Retry-After`.
    pub retry_after: Duration,
}

impl Endpoint {
    pub(super) fn new(
        webhook: &Webhook,
        format: WebhookFormat,
        proxy: Proxy,
        clients: &Arc<Clients>,
    ) -> anyhow::Result<Self> {
        let paths = if let Webhook::File(path) = webhook { vec![path.clone()] } else { Vec::new() };
        let webhook = webhook.clone();
        let url = Watched::new(paths, move || read_url(&webhook, format))?;
        clients.suited_to(&url.get(), &proxy)?;
        Ok(Self { url, proxy, clients: Arc::clone(clients) })
    }

    pub(super) async fn post(&self, json: String) -> Result<(), WebhookRefusal> {
        let unanswered =
            |reason| WebhookRefusal { reason, is_final: false, retry_after: Duration::ZERO };
        let url = self.url.get();
        // The client is chosen for each post, because the URL's file may have changed the scheme.
        let client = self.clients.suited_to(&url, &self.proxy);
        let client = client.map_err(|error| unanswered(error.to_string()))?;
        let request = client.post(Url::clone(&url)).header(CONTENT_TYPE, "application/json");
        let response = request.body(json).send().await;
        let response = response.map_err(|error| {
            unanswered(self.proxy.explain_failure(&url, &describe(error, &url), "--webhook-proxy"))
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let seconds = response.headers().get(RETRY_AFTER);
        let seconds = seconds.and_then(|value| value.to_str().ok()?.parse().ok());
        Err(WebhookRefusal {
            // The response's body is left out, because it may quote the URL.
            reason: self.proxy.explain_answer(&url, status, format!("it answers {status}")),
            is_final: FINAL_REFUSALS.contains(&status),
            retry_after: Duration::from_secs(seconds.unwrap_or(0)).min(MAX_RETRY_AFTER),
        })
    }
}

fn read_url(webhook: &Webhook, format: WebhookFormat) -> Result<Url, BadFile> {
    let (name, text) = match webhook {
        Webhook::Url(url) => ("webhook".to_owned(), url.expose().to_owned()),
        Webhook::File(path) => {
            let name = path.display().to_string();
            let text = std::fs::read_to_string(path);
            let text = text.map_err(|error| BadFile::new(format!("cannot read {name}"), error))?;
            (name, text)
        }
    };
    let text = Some(text.trim()).filter(|text| !text.contains(char::is_whitespace));
    let url = text.and_then(|text| Url::parse(text).ok());
    let mut url = url.filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
        BadFile::new(name, "it is not a URL; write one that starts with https:// or http://")
    })?;
    if format == WebhookFormat::Alertmanager && url.path() == "/" {
        url.set_path(ALERTMANAGER_PATH);
    }
    Ok(url)
}

fn describe(error: reqwest::Error, url: &Url) -> String {
    if error.is_timeout() {
        return format!("it is silent for {} s", TIMEOUT.as_secs());
    }
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    // A certificate's error names the host, which for some services is the secret part.
    url.host_str().into_iter().fold(cause, |cause, host| cause.replace(host, "…"))
}
