//! The server's flags for senders other than the agent.

use clap::{Args, ValueEnum};
use oklog_common::address::Address;
use oklog_common::source::StreamName;
use oklog_server::ServerSettings;

use super::{set, values};

const SYSLOG_PORT: u16 = 514;
const SYSLOG_TLS_PORT: u16 = 6514;

#[derive(Debug, Args)]
#[command(next_help_heading = "Other shippers")]
pub(super) struct ShipperArgs {
    /// The stream of plain lines on the ingest ports, and of an agent's stdin if it names none
    /// [default: default]
    #[arg(long = "ingest.topic", alias = "topic", value_name = "STREAM")]
    topic: Option<StreamName>,
    /// With dynamic, the first word of each line that --ingest.topic applies to names the line's
    /// stream
    #[arg(
        long = "ingest.topic-mode",
        alias = "topic-mode",
        value_name = "MODE",
        default_value = "static"
    )]
    topic_mode: TopicMode,
    /// Accept syslog over plain TCP here, framed by newlines or by octet counts [default: off]
    #[arg(long = "syslog.tcp", value_name = "ADDR", value_parser = values::address::<SYSLOG_PORT>)]
    syslog_tcp: Option<Address>,
    /// Accept syslog over TLS here, using --tls.cert [default: off]
    #[arg(long = "syslog.tls", value_name = "ADDR", value_parser = values::address::<SYSLOG_TLS_PORT>)]
    syslog_tls: Option<Address>,
    /// Accept syslog over UDP here [default: off]
    #[arg(long = "syslog.udp", value_name = "ADDR", value_parser = values::address::<SYSLOG_PORT>)]
    syslog_udp: Option<Address>,
    /// The stream of syslog messages [default: syslog]
    #[arg(long = "syslog.stream", value_name = "STREAM")]
    syslog_stream: Option<StreamName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum TopicMode {
    Static,
    Dynamic,
}

impl ShipperArgs {
    pub(super) fn apply(&self, ServerSettings { listeners, ingest, .. }: &mut ServerSettings) {
        set(&mut ingest.topic, &self.topic);
        ingest.has_dynamic_topics = self.topic_mode == TopicMode::Dynamic;
        set(&mut ingest.syslog_stream, &self.syslog_stream);
        listeners.syslog_tcp.clone_from(&self.syslog_tcp);
        listeners.syslog_tls.clone_from(&self.syslog_tls);
        listeners.syslog_udp.clone_from(&self.syslog_udp);
    }
}
