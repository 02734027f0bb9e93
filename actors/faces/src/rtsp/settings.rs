//! The RTSP settings.

use weir_config::Listen;

weir_config::settings!(RtspSettings {
    /// Address for RTSP, such as :8554
    listen: Listen = "rtsp.listen", "off";
    /// Address for RTSP over TLS, with the certificate of tls.cert
    tls_listen: Listen = "rtsp.tls_listen", "off";
    /// Offer media over UDP too, on the port of rtsp.listen and the next
    udp: bool = "rtsp.udp", "true";
});
