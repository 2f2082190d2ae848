export { type DnsRequest, dnsProtocol } from '../adapters/servers/dns/protocol.js';
export { type DnsFront, type DnsFrontOptions, dnsFront } from '../adapters/servers/dns/server.js';
export { type DnsBackOptions, dnsBack } from '../adapters/servers/dns/upstream.js';
