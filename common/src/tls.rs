//! Certificates and keys in PEM files, and the client's side of TLS.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, WebPkiServerVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use crate::watched::{BadFile, Watched};

/// The PEM files of one end of a connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TlsFiles {
    /// The authorities to trust, in place of the host's.
    pub ca: Option<PathBuf>,
    /// This end's certificate, then its chain.
    pub cert: Option<PathBuf>,
    /// The private key. If this is not set, the key is read from `cert`.
    pub key: Option<PathBuf>,
}

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::aws_lc_rs::default_provider())
}

fn unreadable(path: &Path, wanted: &str, error: pem::Error) -> BadFile {
    match error {
        pem::Error::Io(error) => {
            BadFile::new(format_args!("cannot read {}", path.display()), error)
        }
        // The other errors are not passed on, because they quote the file, which may hold a key.
        _ => BadFile::new(path.display(), format_args!("it holds no {wanted}")),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, BadFile> {
    let read: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    read.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
        .map_err(|error| unreadable(path, "certificate in PEM form", error))
}

impl TlsFiles {
    pub fn paths(&self) -> Vec<PathBuf> {
        [&self.cert, &self.key, &self.ca].into_iter().flatten().cloned().collect()
    }

    /// Reads this end's certificate and its key.
    pub fn identity(&self) -> Result<Option<Arc<CertifiedKey>>, BadFile> {
        let Some(cert) = &self.cert else { return Ok(None) };
        let (chain, key_path) = (certificates(cert)?, self.key.as_ref().unwrap_or(cert));
        let key = PrivateKeyDer::from_pem_file(key_path).map_err(|error| {
            unreadable(
                key_path,
                "unencrypted private key in PEM form; name one with --tls.key",
                error,
            )
        })?;
        let identity = CertifiedKey::from_der(chain, key, &provider());
        let mismatch = |error| {
            BadFile::new(
                key_path.display(),
                format_args!("it is not a usable key for {} ({error})", cert.display()),
            )
        };
        Ok(Some(Arc::new(identity.map_err(mismatch)?)))
    }

    pub fn authorities(&self) -> Result<Option<Arc<RootCertStore>>, BadFile> {
        let Some(ca) = &self.ca else { return Ok(None) };
        let mut roots = RootCertStore::empty();
        for certificate in certificates(ca)? {
            roots.add(certificate).map_err(|error| BadFile::new(ca.display(), error))?;
        }
        Ok(Some(Arc::new(roots)))
    }

    /// Loads the authorities that a client trusts and the certificate that it presents, and reloads
    /// them when the files change.
    pub fn watch_as_client(&self) -> Result<Watched<ClientSide>, BadFile> {
        let files = self.clone();
        Watched::new(self.paths(), move || {
            let verifier: Result<Arc<dyn ServerCertVerifier>, String> = match files.authorities()? {
                Some(roots) => WebPkiServerVerifier::builder_with_provider(roots, provider())
                    .build()
                    .map(|built| built as _)
                    .map_err(|error| error.to_string()),
                None => rustls_platform_verifier::Verifier::new(provider())
                    .map(|built| Arc::new(built) as _)
                    .map_err(|error| error.to_string()),
            };
            Ok(ClientSide { verifier, identity: files.identity()? })
        })
    }
}

/// The contents of a client's [`TlsFiles`] at one time.
#[derive(Debug)]
pub struct ClientSide {
    /// The error is kept for later, so that a host with no authorities of its own fails only when
    /// it needs them.
    verifier: Result<Arc<dyn ServerCertVerifier>, String>,
    identity: Option<Arc<CertifiedKey>>,
}

/// Given the name that was dialled, returns other names that the server's certificate may have
/// instead.
pub type Aliases = Box<dyn Fn(&ServerName<'_>) -> Vec<ServerName<'static>> + Send + Sync>;

struct Handshaker {
    side: Arc<Watched<ClientSide>>,
    aliases: Option<Aliases>,
    provider: Arc<CryptoProvider>,
}

impl std::fmt::Debug for Handshaker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.side.fmt(f)
    }
}

/// Builds a client's TLS configuration. A node passes `aliases`, and then also trusts a server that
/// presents the node's own certificate, which is the node itself.
pub fn client_config(
    side: Arc<Watched<ClientSide>>,
    aliases: Option<Aliases>,
) -> Result<ClientConfig, BadFile> {
    let handshaker = Arc::new(Handshaker { side, aliases, provider: provider() });
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| BadFile::new("TLS", error))?.dangerous();
    Ok(builder
        .with_custom_certificate_verifier(Arc::clone(&handshaker) as _)
        .with_client_cert_resolver(handshaker))
}

impl ServerCertVerifier for Handshaker {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let side = self.side.get();
        if self.aliases.is_some()
            && side.identity.as_ref().is_some_and(|own| own.cert.first() == Some(end_entity))
        {
            return Ok(ServerCertVerified::assertion());
        }
        let verifier = side
            .verifier
            .as_ref()
            .map_err(|error| rustls::Error::General(format!("{error}; name a CA with --tls.ca")))?;
        let verify = |name: &ServerName<'_>| {
            verifier.verify_server_cert(end_entity, intermediates, name, ocsp, now)
        };
        let aliases = self.aliases.iter().flat_map(|aliases| aliases(name));
        aliases.fold(verify(name), |verdict, alias| verdict.or_else(|_| verify(&alias)))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

impl ResolvesClientCert for Handshaker {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.side.get().identity.clone()
    }

    fn has_certs(&self) -> bool {
        self.side.get().identity.is_some()
    }
}
