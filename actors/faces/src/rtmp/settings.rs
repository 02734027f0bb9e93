//! The RTMP settings.

use weir_config::{Host, Listen};

weir_config::settings!(RtmpSettings {
    /// Address for RTMP
    listen: Listen = "rtmp.listen", "127.0.0.1:1935";
    /// Address for RTMPS, with the certificate of tls.cert
    tls_listen: Listen = "rtmp.tls_listen", "off";
    /// The host, with or without a port, at which encoders reach this node's RTMP; unset follows the listener
    advertise: Option<Host> = "rtmp.advertise", "";
    /// Encoders reach that address over TLS
    advertise_tls: bool = "rtmp.advertise_tls", "false";
});
