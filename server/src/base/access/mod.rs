//! Who may do what: tokens for people and agents, a secret for nodes, and TLS for all.
//!
//! Tokens, secrets and certificates are read again when their files change. Secrets are compared by
//! their digests, in constant time.

mod cluster_key;
mod tls;
mod tokens;

use std::sync::Arc;

use anyhow::{anyhow, ensure};
use oklog_common::watched::Watched;
use oklog_common::web::WebPolicy;

pub(crate) use self::cluster_key::{ClusterKey, KEY_HEADER};
pub(crate) use self::tls::Tls;
use self::tokens::Token;
pub use self::tokens::check_grant;
pub(crate) use self::tokens::{Denial, Grant, Scope};
use crate::base::settings::ServerSettings;

#[derive(Debug)]
pub(crate) struct Access {
    /// If there are no tokens, any client that can connect may do everything.
    tokens: Option<Watched<Vec<Token>>>,
    pub cluster_key: ClusterKey,
    pub tls: Option<Tls>,
    pub web: WebPolicy,
    pub allows_anonymous: bool,
    has_credentials: bool,
    everything: Arc<Grant>,
}

impl Access {
    pub(crate) fn new(settings: &ServerSettings) -> anyhow::Result<Self> {
        let access = &settings.access;
        let has_credentials = access.tokens.is_some() || access.requires_client_cert;
        ensure!(
            !(has_credentials && access.allow_anonymous),
            "--allow-anonymous excludes tokens and --tls.require-client-cert; to let anyone do some things, add a line such as `anonymous ingest` to the tokens"
        );
        let cluster_key = match &access.cluster_secrets {
            Some(source) => ClusterKey::shared(source)?,
            None if has_credentials => {
                ensure!(
                    settings.cluster.peers.is_empty() && settings.listeners.cluster.is_none(),
                    "a cluster with credentials needs a secret of its own; make one with `oklog token`, and give it to every node with --cluster.secret-file"
                );
                ClusterKey::private()?
            }
            None => ClusterKey::Open,
        };
        let mut web = access.web.clone();
        web.hosts.extend(settings.listeners.api.iter().map(|api| api.host().to_owned()));
        Ok(Self {
            tokens: access
                .tokens
                .as_ref()
                .map(|source| source.watch_revocable(Token::parse))
                .transpose()?,
            cluster_key,
            tls: Tls::new(access)?,
            web,
            allows_anonymous: access.allow_anonymous,
            has_credentials,
            everything: Arc::new(Grant::everything()),
        })
    }

    /// Reads every token, secret and certificate again. On an error, all the old ones stay in use.
    pub(crate) fn reload(&self, settings: &ServerSettings) -> anyhow::Result<()> {
        let newer = Self::new(settings)?;
        let kinds = |access: &Self| {
            (
                access.tokens.is_some(),
                access.tls.is_some(),
                std::mem::discriminant(&access.cluster_key),
                access.has_credentials,
            )
        };
        if kinds(self) != kinds(&newer) {
            return Err(anyhow!(
                "tokens, the cluster secret and TLS are turned on or off only by a restart"
            ));
        }
        self.tokens.iter().zip(newer.tokens).for_each(|(tokens, newer)| tokens.replace(newer));
        self.tls.iter().zip(newer.tls).for_each(|(tls, newer)| tls.replace(newer));
        self.cluster_key.replace(newer.cluster_key);
        Ok(())
    }

    /// Whether listeners may accept other hosts: either credentials are required, or the operator
    /// has allowed anonymous access.
    pub(crate) fn may_be_exposed(&self) -> bool {
        self.has_credentials || self.allows_anonymous
    }

    /// Returns what the bearer of `token`, or a client without a token, may do.
    pub(crate) fn identify(&self, token: Option<&[u8]>) -> Result<Arc<Grant>, Denial> {
        match &self.tokens {
            Some(tokens) => Token::find(&tokens.get(), token),
            None => Ok(Arc::clone(&self.everything)),
        }
    }

    /// Whether `grant` is still valid: false once its token is revoked or changed. Long-lived
    /// requests check this periodically.
    pub(crate) fn still_grants(&self, grant: &Grant) -> bool {
        self.tokens
            .as_ref()
            .is_none_or(|tokens| tokens.get().iter().any(|token| token.grants(grant)))
    }
}
