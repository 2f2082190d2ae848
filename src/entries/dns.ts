export { type DnsBackOptions, dnsBack } from '../adapters/dns/back.js';
export { type DnsFront, type DnsFrontOptions, dnsFront } from '../adapters/dns/front.js';
export { type DnsRequest, dnsProtocol } from '../adapters/dns/protocol.js';
