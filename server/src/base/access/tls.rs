//! A node's TLS configuration, for both incoming and outgoing connections.

use std::io;
use std::sync::Arc;

use anyhow::ensure;
use oklog_common::tls::{Aliases, ClientSide, TlsFiles, client_config, provider};
use oklog_common::watched::{BadFile, Watched};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::base::settings::AccessSettings;

struct ServerSide {
    config: Arc<ServerConfig>,
    name: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Tls {
    server: Watched<ServerSide>,
    client: Arc<Watched<ClientSide>>,
}

impl Tls {
    pub(super) fn new(settings: &AccessSettings) -> anyhow::Result<Option<Self>> {
        let (files, requires_client_cert) = (settings.tls.clone(), settings.requires_client_cert);
        if files.cert.is_none() {
            ensure!(
                files == TlsFiles::default() && !requires_client_cert,
                "TLS needs this node's certificate; give --tls.cert and --tls.key"
            );
            return Ok(None);
        }
        ensure!(
            files.ca.is_some() || !requires_client_cert,
            "--tls.require-client-cert needs the CA that signs them; give --tls.ca"
        );
        let client = Arc::new(files.watch_as_client()?);
        Ok(Some(Self {
            server: Watched::new(files.paths(), move || {
                ServerSide::read(&files, requires_client_cert)
            })?,
            client,
        }))
    }

    pub(super) fn replace(&self, newer: Self) {
        self.server.replace(newer.server);
        Arc::into_inner(newer.client).into_iter().for_each(|newer| self.client.replace(newer));
    }

    /// Returns a DNS name that the certificate is valid for. Peers dial this node by address, and
    /// check its certificate against this name.
    pub(crate) fn name(&self) -> Option<String> {
        self.server.get().name.clone()
    }

    pub(crate) async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        TlsAcceptor::from(Arc::clone(&self.server.get().config)).accept(socket).await
    }

    pub(crate) fn for_peers(&self, aliases: Aliases) -> Result<ClientConfig, BadFile> {
        client_config(Arc::clone(&self.client), Some(aliases))
    }
}

impl ServerSide {
    fn read(files: &TlsFiles, requires_client_cert: bool) -> Result<Self, BadFile> {
        let identity =
            files.identity()?.ok_or_else(|| BadFile::new("--tls.cert", "it is needed"))?;
        let parsed =
            identity.cert.first().and_then(|own| webpki::EndEntityCert::try_from(own).ok());
        let name = parsed.and_then(|own| Some(own.valid_dns_names().next()?.replace('*', "node")));
        let verifier = match files.authorities()?.filter(|_| requires_client_cert) {
            Some(roots) => WebPkiClientVerifier::builder_with_provider(roots, provider())
                .build()
                .map_err(|error| BadFile::new("--tls.ca", error))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| BadFile::new("TLS", error))?;
        let mut config = builder
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        // A client that sends plain lines never reads. If it closed with session tickets unread,
        // its connection would be reset and its last lines lost.
        config.send_tls13_tickets = 0;
        Ok(Self { config: Arc::new(config), name })
    }
}
